//! The tokens of a text, names and literals, and errors that point at their place.
//!
//! `sqlparser` splits the text and matches keywords, but its `parse_expr` is not used. That reserves
//! names such as `user` and `key`, and makes a chain of `or`s into a tree as deep as the chain is
//! long, which overflows the stack when it is dropped.

use sqlparser::dialect::Dialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer, Whitespace};

use crate::criteria::filter::{MOST_DEPTH, too_deep};
use crate::error::{Error, Result, error};
use crate::object::deep;
use crate::value::{Type, Value};

/// Standard SQL, with names in any alphabet.
#[derive(Debug)]
struct Plain;

impl Dialect for Plain {
    fn is_identifier_start(&self, c: char) -> bool {
        c.is_alphabetic() || c == '_'
    }

    fn is_identifier_part(&self, c: char) -> bool {
        c.is_alphanumeric() || c == '_'
    }
}

pub(super) struct Words<'t> {
    text: &'t str,
    parser: Parser<'static>,
    depth: usize,
}

impl<'t> Words<'t> {
    pub(super) fn new(text: &'t str) -> Result<Self> {
        let tokens = Tokenizer::new(&Plain, text)
            .tokenize_with_location()
            .map_err(|why| point(text, why.location, &why.message.to_lowercase()))?;
        // `qty = qty --1` must not pass for `qty = qty`.
        let comment = |word: &&TokenWithSpan| {
            use Whitespace::{Newline, Space, Tab};
            matches!(&word.token, Token::Whitespace(kind) if !matches!(kind, Space | Newline | Tab))
        };
        if let Some(comment) = tokens.iter().find(comment) {
            return Err(point(text, comment.span.start, "comments are not allowed"));
        }
        Ok(Self { text, parser: Parser::new(&Plain).with_tokens_with_locations(tokens), depth: 0 })
    }

    pub(super) fn peek(&self) -> &Token {
        &self.parser.peek_token_ref().token
    }

    /// Takes the next token if it is this one.
    pub(super) fn take(&mut self, token: &Token) -> bool {
        self.parser.consume_token(token)
    }

    /// Takes the next token if it is this keyword.
    pub(super) fn keyword(&mut self, keyword: Keyword) -> bool {
        self.parser.parse_keyword(keyword)
    }

    pub(super) fn expect(&mut self, token: &Token) -> Result<()> {
        if self.take(token) { Ok(()) } else { Err(self.expected(&format!("\"{token}\""))) }
    }

    pub(super) fn end(&self, what: &str) -> Result<()> {
        if *self.peek() == Token::EOF { Ok(()) } else { Err(self.expected(what)) }
    }

    /// Where the next token starts.
    pub(super) fn place(&self) -> Location {
        self.parser.peek_token_ref().span.start
    }

    /// The text from `start` up to the next token.
    pub(super) fn since(&self, start: Location) -> &'t str {
        let range = offset(self.text, start)..offset(self.text, self.place());
        self.text.get(range).unwrap_or_default().trim_end()
    }

    pub(super) fn wrong(&self, place: Location, why: &str) -> Error {
        point(self.text, place, why)
    }

    pub(super) fn expected(&self, what: &str) -> Error {
        self.wrong(self.place(), &format!("expected {what}"))
    }

    /// Reads something one level further in.
    pub(super) fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MOST_DEPTH {
            return Err(self.wrong(self.place(), too_deep().message()));
        }
        self.depth += 1;
        let inner = deep(|| read(self));
        self.depth -= 1;
        inner
    }

    /// One or more items with commas between them.
    pub(super) fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take(&Token::Comma) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub(super) fn whole_list<T>(
        mut self,
        item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let items = self.list(item)?;
        self.end("a comma or the end").map(|()| items)
    }

    pub(super) fn name(&mut self) -> Result<String> {
        let Token::Word(word) = self.peek() else { return Err(self.expected("a name")) };
        let name = word.value.clone();
        self.parser.advance_token();
        Ok(name)
    }

    pub(super) fn path(&mut self) -> Result<String> {
        let mut path = self.name()?;
        while self.take(&Token::Period) {
            path.extend([".", &self.name()?]);
        }
        Ok(path)
    }

    /// Takes a literal, if one comes next. A number stays text, which the attribute's type reads
    /// exactly.
    pub(super) fn literal(&mut self) -> Result<Option<Literal>> {
        let place = self.place();
        let [first, second] = self.parser.peek_tokens_ref().map(|word| &word.token);
        let (value, tokens) = match (first, second) {
            (Token::Number(text, false) | Token::SingleQuotedString(text), _) => {
                (Value::from(&**text), 1)
            }
            (Token::Minus, Token::Number(text, false)) => (format!("-{text}").into(), 2),
            (Token::Plus, Token::Number(text, false)) => (Value::from(&**text), 2),
            (Token::HexStringLiteral(digits), _) => {
                let odd = || self.wrong(place, "expected pairs of hexadecimal digits");
                (hexadecimal(digits).ok_or_else(odd)?.into(), 1)
            }
            (Token::Word(word), next) => match (word.keyword, next) {
                (Keyword::NULL, _) => (Value::Null, 1),
                (Keyword::TRUE, _) => (true.into(), 1),
                (Keyword::FALSE, _) => (false.into(), 1),
                (
                    Keyword::DATE | Keyword::TIME | Keyword::TIMESTAMP,
                    Token::SingleQuotedString(text),
                ) => (Value::from(&**text), 2),
                _ => return Ok(None),
            },
            _ => return Ok(None),
        };
        (0..tokens).for_each(|_| self.parser.advance_token());
        Ok(Some(Literal { value, place }))
    }

    /// The literal as a value for an attribute of this type. Only bytes need help: their text form
    /// is base64, as they are printed.
    pub(super) fn typed(&self, literal: Literal, ty: Option<Type>) -> Result<Value> {
        match (literal.value, ty) {
            (Value::Text(text), Some(Type::Bytes)) => Type::Bytes.parse(&text).map_err(|_| {
                self.wrong(
                    literal.place,
                    "expected bytes, as x'00ff' or as base64 in single quotes",
                )
            }),
            (value, _) => Ok(value),
        }
    }

    /// A literal that must come next.
    pub(super) fn value(&mut self, ty: Option<Type>) -> Result<Value> {
        let literal = self.literal()?.ok_or_else(|| match self.peek() {
            Token::Word(_) => self.expected("a value (text goes in single quotes)"),
            _ => self.expected("a value"),
        })?;
        if matches!(self.peek(), Token::Minus | Token::Colon) {
            return Err(self.wrong(literal.place, "a date or time goes in single quotes"));
        }
        self.typed(literal, ty)
    }
}

/// A value that has yet to meet its attribute.
pub(super) struct Literal {
    pub(super) value: Value,
    place: Location,
}

fn hexadecimal(digits: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let byte = |pair: &[u8]| match pair {
        [high, low] => u8::try_from(digit(*high)? * 16 + digit(*low)?).ok(),
        _ => None,
    };
    digits.as_bytes().chunks(2).map(byte).collect()
}

/// The end of the text has line 0.
fn offset(text: &str, place: Location) -> usize {
    let Some(lines) = (place.line as usize).checked_sub(1) else { return text.len() };
    let start: usize = text.split_inclusive('\n').take(lines).map(str::len).sum();
    let before = text[start..].chars().take((place.column as usize).saturating_sub(1));
    start + before.map(char::len_utf8).sum::<usize>()
}

/// An error that shows the text around a place, with a mark under it.
fn point(text: &str, place: Location, why: &str) -> Error {
    const AROUND: usize = 40;
    let (before, after) = text.split_at(offset(text, place));
    let at = before.chars().count();
    let flat = |c: char| if c.is_control() { ' ' } else { c };
    let mut shown = String::from(if at > AROUND { "…" } else { "" });
    shown.extend(before.chars().skip(at.saturating_sub(AROUND)).map(flat));
    let indent = " ".repeat(shown.chars().count());
    shown.extend(after.chars().take(AROUND).map(flat));
    shown.extend(after.chars().nth(AROUND).map(|_| '…'));
    error!(InvalidQuery, "{why} at character {}\n  {shown}\n  {indent}^", at + 1)
}
