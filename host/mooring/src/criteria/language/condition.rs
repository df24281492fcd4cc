//! The grammar of a filter.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::Language;
use super::words::Words;
use crate::criteria::attribute::{Attribute, Dynamic, attribute};
use crate::criteria::filter::Filter;
use crate::error::Result;
use crate::object::record::Record;
use crate::value::{Type, Value};

type Condition = Filter<Record>;
type Compare = fn(Attribute<Record, Dynamic>, Value) -> Condition;

/// Each operator with what it means, and what it means with the attribute on its right.
const OPERATORS: [(Token, Compare, Compare); 7] = [
    (Token::Eq, Attribute::eq, Attribute::eq),
    (Token::DoubleEq, Attribute::eq, Attribute::eq),
    (Token::Neq, Attribute::ne, Attribute::ne),
    (Token::Lt, Attribute::lt, Attribute::gt),
    (Token::LtEq, Attribute::le, Attribute::ge),
    (Token::Gt, Attribute::gt, Attribute::lt),
    (Token::GtEq, Attribute::ge, Attribute::le),
];

impl Language {
    pub(super) fn alternatives(&self, words: &mut Words<'_>) -> Result<Condition> {
        let mut any = self.requirements(words)?;
        while words.keyword(Keyword::OR) {
            any = any.or(self.requirements(words)?);
        }
        Ok(any)
    }

    fn requirements(&self, words: &mut Words<'_>) -> Result<Condition> {
        let mut all = self.factor(words)?;
        while words.keyword(Keyword::AND) {
            all = all.and(self.factor(words)?);
        }
        Ok(all)
    }

    fn factor(&self, words: &mut Words<'_>) -> Result<Condition> {
        if words.keyword(Keyword::NOT) {
            return Ok(!words.nested(|words| self.factor(words))?);
        }
        if words.take(&Token::LParen) {
            let inner = words.nested(|words| self.alternatives(words))?;
            return words.expect(&Token::RParen).map(|()| inner);
        }
        let Some(literal) = words.literal()? else { return self.test(words) };
        match (OPERATORS.iter().find(|(token, ..)| words.take(token)), &literal.value) {
            (Some((_, _, mirrored)), _) => {
                let path = words.path()?;
                let value = words.typed(literal, self.type_of(&path))?;
                Ok(mirrored(attribute(path), value))
            }
            (None, Value::Bool(true)) => Ok(Filter::all([])),
            (None, Value::Bool(false)) => Ok(Filter::any([])),
            (None, _) => Err(words.expected("one of = != < <= > >=")),
        }
    }

    fn test(&self, words: &mut Words<'_>) -> Result<Condition> {
        let joins = |keyword| matches!(keyword, Keyword::AND | Keyword::OR);
        if !matches!(words.peek(), Token::Word(word) if !joins(word.keyword)) {
            return Err(words.expected("a condition"));
        }
        let path = words.path()?;
        let (ty, subject) = (self.type_of(&path), attribute(path));
        if let Some((_, compare, _)) = OPERATORS.iter().find(|(token, ..)| words.take(token)) {
            return Ok(compare(subject, words.value(ty)?));
        }
        if words.keyword(Keyword::IS) {
            let compare: Compare =
                if words.keyword(Keyword::NOT) { Attribute::ne } else { Attribute::eq };
            let wrong = words.place();
            return match words.literal()?.map(|literal| literal.value) {
                Some(value @ (Value::Null | Value::Bool(_))) => Ok(compare(subject, value)),
                _ => Err(words.wrong(wrong, "expected \"null\", \"true\" or \"false\"")),
            };
        }
        let not = words.keyword(Keyword::NOT);
        if words.keyword(Keyword::BETWEEN) {
            let low = words.value(ty)?;
            if !words.keyword(Keyword::AND) {
                return Err(words.expected("\"and\""));
            }
            let high = words.value(ty)?;
            Ok(if not { subject.not_between(low, high) } else { subject.between(low, high) })
        } else if words.keyword(Keyword::IN) {
            let values = values(words, ty)?;
            Ok(if not { subject.not_in(values) } else { subject.is_in(values) })
        } else if words.keyword(Keyword::LIKE) {
            let pattern = pattern(words)?;
            Ok(if not { subject.not_like(&pattern) } else { subject.like(&pattern) })
        } else if words.keyword(Keyword::ILIKE) {
            let pattern = pattern(words)?;
            Ok(if not { subject.not_ilike(&pattern) } else { subject.ilike(&pattern) })
        } else if not {
            Err(words.expected("\"between\", \"in\", \"like\" or \"ilike\""))
        } else if ty == Some(Type::Bool) {
            Ok(subject.eq(true))
        } else {
            Err(words.expected("one of = != < <= > >=, between, in, is, like, ilike"))
        }
    }
}

fn values(words: &mut Words<'_>, ty: Option<Type>) -> Result<Vec<Value>> {
    let close = if words.take(&Token::LBracket) {
        Token::RBracket
    } else {
        words.expect(&Token::LParen).map(|()| Token::RParen)?
    };
    if words.take(&close) {
        return Ok(Vec::new());
    }
    let values = words.list(|words| words.value(ty))?;
    words.expect(&close).map(|()| values)
}

fn pattern(words: &mut Words<'_>) -> Result<String> {
    let place = words.place();
    match words.literal()?.map(|literal| literal.value) {
        Some(Value::Text(pattern)) => Ok(pattern),
        _ => Err(words.wrong(place, "expected a pattern in single quotes")),
    }
}
