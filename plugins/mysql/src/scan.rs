//! Just enough reading of SQL text to tell code from strings, names and comments.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Word,
    /// In backticks.
    Name,
    String,
    Symbol,
}

#[derive(Clone, Debug)]
pub(crate) struct Token<'a> {
    pub(crate) kind: Kind,
    /// With its quotes.
    pub(crate) text: &'a str,
    pub(crate) span: Range<usize>,
    /// How many parentheses are open after it.
    pub(crate) depth: usize,
}

impl Token<'_> {
    /// Whether it is this keyword or symbol.
    pub(crate) fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub(crate) fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    /// What a name or string stands for.
    pub(crate) fn unquoted(&self) -> String {
        let mut chars = self.text.chars();
        let (quote, _) = (chars.next(), chars.next_back());
        let mut text = String::new();
        while let Some(c) = chars.next() {
            text.extend(match c {
                _ if Some(c) == quote => chars.next(),
                '\\' if self.kind == Kind::String => chars.next().map(|escaped| match escaped {
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    '0' => '\0',
                    'Z' => '\x1a',
                    other => other,
                }),
                _ => Some(c),
            });
        }
        text
    }
}

fn quoted_length(text: &str, quote: char) -> usize {
    let mut chars = text.char_indices().skip(1).peekable();
    while let Some((at, c)) = chars.next() {
        if c == '\\' && quote != '`' {
            chars.next();
        } else if c == quote && chars.next_if(|(_, next)| *next == quote).is_none() {
            return at + 1;
        }
    }
    text.len()
}

/// The length of the comment that starts `text`. The server runs what stands in `/*! … */`, so
/// there only the marks count as comment.
fn comment_length(text: &str) -> Option<usize> {
    let through = |end: &str| text.get(1..)?.find(end).map(|at| 1 + at + end.len());
    if let Some(code) = text.strip_prefix("/*!").or_else(|| text.strip_prefix("/*M!")) {
        return Some(text.len() - code.trim_start_matches(|c: char| c.is_ascii_digit()).len());
    }
    let dashes = text.strip_prefix("--").is_some_and(|rest| rest.starts_with(char::is_whitespace));
    if dashes || text.starts_with('#') {
        return Some(through("\n").unwrap_or(text.len()));
    }
    let inside = text.strip_prefix("/*")?;
    Some(inside.find("*/").map_or(text.len(), |at| at + 4))
}

pub(crate) fn tokens(sql: &str) -> impl Iterator<Item = Token<'_>> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
    let (mut rest, mut depth) = (sql.trim_start(), 0usize);
    std::iter::from_fn(move || {
        while let Some(length) = comment_length(rest) {
            rest = rest.get(length..)?.trim_start();
        }
        let (kind, length) = match rest.chars().next()? {
            '`' => (Kind::Name, quoted_length(rest, '`')),
            quote @ ('\'' | '"') => (Kind::String, quoted_length(rest, quote)),
            c if is_word(c) => (Kind::Word, rest.find(|c| !is_word(c)).unwrap_or(rest.len())),
            c => {
                depth = (depth + usize::from(c == '(')).saturating_sub(usize::from(c == ')'));
                (Kind::Symbol, c.len_utf8())
            }
        };
        let start = sql.len() - rest.len();
        let (text, after) = rest.split_at_checked(length)?;
        rest = after.trim_start();
        Some(Token { kind, text, span: start..start + length, depth })
    })
}

/// The text from the first of these tokens to the last.
pub(crate) fn text_of<'a>(sql: &'a str, tokens: &[Token<'_>]) -> &'a str {
    let span = tokens.first().zip(tokens.last()).map(|(a, z)| a.span.start..z.span.end);
    span.and_then(|span| sql.get(span)).unwrap_or_default()
}

pub(crate) fn count_parameters(tokens: &[Token<'_>]) -> usize {
    tokens.iter().filter(|token| token.is("?")).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_names_and_comments_hide_what_is_in_them() {
        let sql = "a 'it''s \\'?' `b``?\\` /* ? */ # ?\n -- ?\n 1--? /*!50000 DROP";
        let texts: Vec<_> = tokens(sql).map(|token| token.text).collect();
        assert_eq!(texts, ["a", "'it''s \\'?'", "`b``?\\`", "1", "-", "-", "?", "DROP"]);
        let unquoted: Vec<_> = tokens(sql).skip(1).take(2).map(|t| t.unquoted()).collect();
        assert_eq!(unquoted, ["it's '?", "b`?\\"]);
    }

    #[test]
    fn every_short_text_of_awkward_characters_is_read_to_its_end() {
        let alphabet = ['\'', '`', '\\', '/', '*', '!', '-', ' ', ')', 'é', '#'];
        for seed in 0..alphabet.len().pow(4) {
            let pick = |place| alphabet[seed / alphabet.len().pow(place) % alphabet.len()];
            let sql: String = (0..4).map(pick).collect();
            for token in tokens(&sql) {
                assert_eq!(&sql[token.span.clone()], token.text);
                assert!(token.unquoted().len() < sql.len());
            }
        }
    }
}
