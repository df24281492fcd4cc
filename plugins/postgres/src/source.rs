//! The way to the server for code that the plugin shares with those that borrow its dialect.
//!
//! That code is given an [`Ask`](mooring_core::dialect::Ask). Its statements number their parameters
//! `$1` to `$9`, and hold no other `$` before a digit. Parameters and results are text.

use mooring_core::dialect::{Ask, Inquiry, Reply};
use mooring_core::{Error, ErrorKind, Result};
use tokio_postgres::types::ToSql;

use crate::value;
use crate::wire::Wire;

/// A row of a [`Reply`].
pub(crate) type Line = [Option<String>];

pub(crate) fn optional(line: &Line, at: usize) -> Option<&str> {
    line.get(at)?.as_deref()
}

pub(crate) fn text(line: &Line, at: usize) -> &str {
    optional(line, at).unwrap_or_default()
}

pub(crate) fn flag(line: &Line, at: usize) -> bool {
    text(line, at) == "true"
}

pub(crate) fn number(line: &Line, at: usize) -> Result<i64> {
    let text = text(line, at);
    let wrong =
        |_| Error::new(ErrorKind::Database, format!("the server gave {text:?} for a number"));
    text.parse().map_err(wrong)
}

/// Asks on the plugin's own connection.
pub(crate) fn own(wire: &mut Wire) -> impl FnMut(&str, &[&str]) -> Result<Reply> {
    |sql, texts| {
        let parameters: Vec<_> = texts.iter().map(|text| text as &(dyn ToSql + Sync)).collect();
        wire.query(sql, &parameters, |row| {
            Ok((0..row.len()).map(|at| value::printed(row, at)).collect())
        })
    }
}

/// Asks through a borrower, whose driver takes a parameter for each `?`.
pub(crate) fn lent<T>(
    replies: &[Reply],
    work: impl FnOnce(&mut Ask<'_>) -> Result<T>,
) -> Result<Inquiry<T>> {
    Inquiry::replay(replies, |ask| {
        work(&mut |sql, texts| {
            let mut pieces = sql.split('$');
            let (mut sql, mut placed) = (pieces.next().unwrap_or_default().to_owned(), Vec::new());
            for piece in pieces {
                let numbered = piece.split_at_checked(1).and_then(|(digit, rest)| {
                    Some((texts.get(digit.parse::<usize>().ok()?.checked_sub(1)?)?, rest))
                });
                placed.extend(numbered.map(|(text, _)| *text));
                sql.extend(numbered.map_or(["$", piece], |(_, rest)| ["CAST(? AS text)", rest]));
            }
            ask(&sql, &placed)
        })
    })
}
