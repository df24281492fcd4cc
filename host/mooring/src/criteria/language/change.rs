//! The grammar of what an update sets.

use sqlparser::tokenizer::Token;

use super::Language;
use super::words::Words;
use crate::criteria::attribute::{Dynamic, attribute};
use crate::criteria::change::{Assignment, Expression};
use crate::error::Result;
use crate::object::record::Record;
use crate::value::Type;

type Calculation = Expression<Record, Dynamic>;

impl Language {
    pub(super) fn assignment(&self, words: &mut Words<'_>) -> Result<Assignment<Record>> {
        let path = words.path()?;
        words.expect(&Token::Eq)?;
        let value = self.sum(words, self.type_of(&path))?;
        Ok(attribute(path).set_to(value))
    }

    fn sum(&self, words: &mut Words<'_>, ty: Option<Type>) -> Result<Calculation> {
        let start = words.place();
        let mut sum = self.product(words, ty)?;
        loop {
            let temporal = matches!(ty, Some(Type::Date | Type::DateTime | Type::Timestamp));
            if temporal && *words.peek() == Token::Minus {
                return Err(words.wrong(start, "expected a date in single quotes"));
            } else if words.take(&Token::Plus) {
                sum = sum + self.product(words, ty)?;
            } else if words.take(&Token::Minus) {
                sum = sum - self.product(words, ty)?;
            } else {
                return Ok(sum);
            }
        }
    }

    fn product(&self, words: &mut Words<'_>, ty: Option<Type>) -> Result<Calculation> {
        let mut product = self.operand(words, ty)?;
        while words.take(&Token::Mul) {
            product = product * self.operand(words, ty)?;
        }
        if *words.peek() == Token::Div {
            return Err(words.expected("+, - or * (a division would have to round)"));
        }
        Ok(product)
    }

    fn operand(&self, words: &mut Words<'_>, ty: Option<Type>) -> Result<Calculation> {
        if let Some(literal) = words.literal()? {
            return Ok(Expression::value(words.typed(literal, ty)?));
        }
        if words.take(&Token::Minus) {
            return Ok(words.nested(|words| self.operand(words, ty))?.times(-1));
        }
        if words.take(&Token::LParen) {
            let inner = words.nested(|words| self.sum(words, ty))?;
            return words.expect(&Token::RParen).map(|()| inner);
        }
        let start = words.place();
        let path = words.path().map_err(|_| words.expected("a value or an attribute"))?;
        if ty.is_some_and(Type::is_text) && self.type_of(&path).is_none() {
            return Err(words.wrong(start, "expected an attribute, or text in single quotes,"));
        }
        Ok(attribute(path).into())
    }
}
