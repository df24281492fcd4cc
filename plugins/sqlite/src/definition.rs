//! A `CREATE TABLE` statement, split just far enough to read and edit its clauses.
//!
//! That text is SQLite's only record of checks, collations and the names of constraints. A rebuild
//! has to carry over what it does not understand, so each clause keeps its own words.

use std::fmt;

/// A word, a quoted text, a whole group in parentheses, or any other one character.
#[derive(Clone, Copy)]
pub(crate) struct Token<'a> {
    pub(crate) text: &'a str,
    start: usize,
}

impl<'a> Token<'a> {
    fn end(self) -> usize {
        self.start + self.text.len()
    }

    fn is(self, words: &[&str]) -> bool {
        words.iter().any(|word| self.text.eq_ignore_ascii_case(word))
    }

    fn inside(self) -> Option<&'a str> {
        self.text.strip_prefix('(')?.strip_suffix(')')
    }

    /// The text without its quotes.
    pub(crate) fn unquoted(self) -> String {
        let inner = self.text.get(1..self.text.len().saturating_sub(1)).unwrap_or_default();
        match self.text.get(..1) {
            Some("[") => inner.into(),
            Some(mark @ ("\"" | "'" | "`")) => inner.replace(&mark.repeat(2), mark),
            _ => self.text.into(),
        }
    }
}

/// The length of the word, quoted text, comment or character that `sql` begins with, and whether it
/// means anything.
fn lexeme(sql: &str) -> Option<(usize, bool)> {
    let through = |from: usize, end: &str| {
        sql.get(from..)
            .and_then(|rest| rest.find(end))
            .map_or(sql.len(), |at| from + at + end.len())
    };
    let in_word = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '$') || !c.is_ascii();
    Some(match sql.chars().next()? {
        '-' if sql.starts_with("--") => (through(2, "\n"), false),
        '/' if sql.starts_with("/*") => (through(2, "*/"), false),
        '[' => (through(1, "]"), true),
        '"' | '\'' | '`' => {
            let mark = sql.get(..1)?;
            let mut end = through(1, mark);
            while sql.get(end..)?.starts_with(mark) {
                end = through(end + 1, mark);
            }
            (end, true)
        }
        c if in_word(c) => (sql.find(|c| !in_word(c)).unwrap_or(sql.len()), true),
        c => (1, !c.is_ascii_whitespace()),
    })
}

pub(crate) fn tokens(sql: &str) -> impl Iterator<Item = Token<'_>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let (mut start, mut depth) = (at, 0usize);
        loop {
            let (length, meaningful) = lexeme(sql.get(at..)?)?;
            match sql.get(at..at + length)? {
                "(" => depth += 1,
                ")" => depth = depth.saturating_sub(1),
                _ => {}
            }
            at += length;
            match (depth, meaningful) {
                (0, true) => return Some(Token { text: sql.get(start..at)?, start }),
                (0, false) => start = at,
                _ => {}
            }
        }
    })
}

/// One constraint, default, collation or generating expression.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Clause {
    /// What follows `CONSTRAINT`, or nothing.
    pub(crate) name: String,
    /// Its first keyword after that, in upper case.
    pub(crate) kind: String,
    sql: String,
}

impl Clause {
    /// A clause that is only to be written.
    pub(crate) fn new(sql: String) -> Self {
        Self { sql, ..Self::default() }
    }

    /// What stands in its first parentheses.
    pub(crate) fn group(&self) -> Option<&str> {
        tokens(&self.sql).find_map(Token::inside)
    }

    /// The name that follows `keyword`.
    pub(crate) fn after(&self, keyword: &str) -> Option<String> {
        tokens(&self.sql).skip_while(|token| !token.is(&[keyword])).nth(1).map(Token::unquoted)
    }

    pub(crate) fn has(&self, keyword: &str) -> bool {
        tokens(&self.sql)
            .chain(tokens(self.group().unwrap_or_default()))
            .any(|it| it.is(&[keyword]))
    }

    /// The columns of a key: those that it lists, or else the one that it stands on.
    pub(crate) fn columns(&self, column: Option<&str>) -> Vec<String> {
        if let Some(column) = column {
            return vec![column.into()];
        }
        let listed: Vec<_> = tokens(self.group().unwrap_or_default()).collect();
        let terms = listed.split(|token| token.text == ",");
        terms.filter_map(|term| term.first().map(|name| name.unquoted())).collect()
    }
}

/// A column, or a constraint of the table.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Item {
    pub(crate) column: Option<String>,
    pub(crate) declared: String,
    pub(crate) clauses: Vec<Clause>,
    /// The white space and comments before it, and its name as it was written.
    lead: String,
    trail: String,
}

impl Item {
    pub(crate) fn new(sql: &str) -> Self {
        let sql = format!("\n  {sql}");
        Self::parse(&sql, 0..sql.len(), &tokens(&sql).collect::<Vec<_>>()).unwrap_or_default()
    }

    pub(crate) fn clause(&self, kinds: &[&str]) -> Option<&Clause> {
        self.clauses.iter().find(|clause| kinds.contains(&clause.kind.as_str()))
    }

    pub(crate) fn is_column(&self, name: &str) -> bool {
        self.column.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(name))
    }

    fn parse(sql: &str, span: std::ops::Range<usize>, tokens: &[Token<'_>]) -> Option<Self> {
        let (first, last) = (*tokens.first()?, *tokens.last()?);
        let is_column = !first.is(&["CONSTRAINT", "PRIMARY", "UNIQUE", "CHECK", "FOREIGN"]);
        let mut item = Self {
            column: is_column.then(|| first.unquoted()),
            lead: sql.get(span.start..if is_column { first.end() } else { first.start })?.into(),
            trail: sql.get(last.end()..span.end)?.into(),
            ..Self::default()
        };
        let mut rest = tokens.get(usize::from(is_column)..)?;
        let mut in_type = is_column;
        while !rest.is_empty() {
            let named = rest.first()?.is(&["CONSTRAINT"]);
            let from = if in_type { 0 } else { 1 + 2 * usize::from(named) };
            let next = (from..rest.len()).find(|at| begins_clause(rest, *at, is_column));
            let (own, others) = rest.split_at(next.unwrap_or(rest.len()));
            let text = own.first().zip(own.last()).and_then(|(a, z)| sql.get(a.start..z.end()));
            let sql = text.unwrap_or_default().into();
            if in_type {
                item.declared = sql;
            } else {
                let name = own.get(1).filter(|_| named).map(|name| name.unquoted());
                let kind = own.get(from - 1).map(|word| word.text.to_ascii_uppercase());
                let (name, kind) = (name.unwrap_or_default(), kind.unwrap_or_default());
                item.clauses.push(Clause { name, kind, sql });
            }
            (rest, in_type) = (others, false);
        }
        Some(item)
    }
}

fn begins_clause(tokens: &[Token<'_>], at: usize, in_column: bool) -> bool {
    let is = |at: Option<usize>, words: &[&str]| {
        at.and_then(|at| tokens.get(at)).is_some_and(|token| token.is(words))
    };
    let (before, this, next) = (at.checked_sub(1), Some(at), Some(at + 1));
    is(this, &["CONSTRAINT", "PRIMARY", "UNIQUE", "CHECK", "FOREIGN", "COLLATE"])
        || is(this, &["REFERENCES"]) && in_column
        || is(this, &["NOT"]) && is(next, &["NULL"])
        || is(this, &["NULL", "DEFAULT"]) && !is(before, &["NOT", "SET", "DEFAULT"])
        || is(this, &["GENERATED"]) && is(next, &["ALWAYS"])
        || is(this, &["AS"]) && !is(before, &["ALWAYS"])
}

/// The statement of an ordinary table.
#[derive(Clone, PartialEq)]
pub(crate) struct Definition {
    head: String,
    pub(crate) items: Vec<Item>,
    tail: String,
}

impl Definition {
    /// `None` for a view or a virtual table.
    pub(crate) fn parse(sql: &str) -> Option<Self> {
        tokens(sql).nth(1).filter(|word| word.is(&["TABLE"]))?;
        let group = tokens(sql).find(|token| token.inside().is_some())?;
        let body = group.inside()?;
        let all: Vec<_> = tokens(body).collect();
        let (mut items, mut start) = (Vec::new(), 0);
        for part in all.split_inclusive(|token| token.text == ",") {
            let (own, end) = match part.split_last()? {
                (comma, own) if comma.text == "," => (own, comma.start),
                _ => (part, body.len()),
            };
            items.push(Item::parse(body, start..end, own)?);
            start = end + 1;
        }
        Some(Self {
            head: sql.get(..group.start)?.into(),
            items,
            tail: sql.get(group.end()..)?.into(),
        })
    }

    pub(crate) fn column(&self, name: &str) -> Option<&Item> {
        self.items.iter().find(|item| item.is_column(name))
    }

    /// Every clause, with the column that it stands on.
    pub(crate) fn clauses(&self) -> impl Iterator<Item = (Option<&str>, &Clause)> {
        self.items
            .iter()
            .flat_map(|item| item.clauses.iter().map(|it| (item.column.as_deref(), it)))
    }

    /// Removes the clauses that `unwanted` picks, given the columns of each.
    pub(crate) fn remove(&mut self, unwanted: impl Fn(&Clause, &[String]) -> bool) {
        for Item { column, clauses, .. } in &mut self.items {
            clauses.retain(|clause| !unwanted(clause, &clause.columns(column.as_deref())));
        }
        self.items.retain(|item| item.column.is_some() || !item.clauses.is_empty());
    }

    pub(crate) fn is_strict(&self) -> bool {
        tokens(&self.tail).any(|word| word.is(&["STRICT"]))
    }

    pub(crate) fn has_rowid(&self) -> bool {
        !tokens(&self.tail).any(|word| word.is(&["WITHOUT"]))
    }
}

impl fmt::Display for Definition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.head)?;
        for (index, item) in self.items.iter().enumerate() {
            let clauses = item.clauses.iter().map(|clause| clause.sql.as_str());
            let parts: Vec<_> = match item.column {
                Some(_) if item.declared.is_empty() => [""].into_iter().chain(clauses).collect(),
                Some(_) => ["", &item.declared].into_iter().chain(clauses).collect(),
                None => clauses.collect(),
            };
            let before = if index == 0 { '(' } else { ',' };
            write!(f, "{before}{}{}{}", item.lead, parts.join(" "), item.trail)?;
        }
        write!(f, "){}", self.tail)
    }
}

/// Whether two lists name the same columns.
pub(crate) fn same_names(a: &[String], b: &[String]) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.eq_ignore_ascii_case(b))
}

/// Whether the clause is a foreign key to the table `target`.
pub(crate) fn refers_to(clause: &Clause, target: &str) -> bool {
    clause.after("REFERENCES").is_some_and(|name| name.eq_ignore_ascii_case(target))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// The words of a statement, found without looking at its structure.
    fn lexemes(mut sql: &str) -> Vec<&str> {
        let mut all = Vec::new();
        while let Some((length, meaningful)) = lexeme(sql) {
            all.extend(meaningful.then_some(&sql[..length]));
            sql = &sql[length..];
        }
        all
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_definition_is_written_back_with_every_word(
            body in r#"a( (CONSTRAINT|NOT|NULL|DEFAULT|CHECK|AS|UNIQUE|é|, b|, CHECK|\(1, \(2\)\)|'[,()]''x'|\[[,(']\]|-- [,(']\n|/\*[,(']\*/)){0,20}"#,
        ) {
            let sql = format!("CREATE TABLE \"(\" ({body}) STRICT");
            let written = Definition::parse(&sql).unwrap().to_string();
            prop_assert_eq!(lexemes(&written), lexemes(&sql));
        }

        #[test]
        fn a_broken_definition_is_not_taken_for_a_whole_one(body in r#"[a é,('"`\[/*-]{0,20}"#) {
            let sql = format!("CREATE TABLE t ({body}");
            prop_assert!(Definition::parse(&sql).is_none());
        }
    }
}
