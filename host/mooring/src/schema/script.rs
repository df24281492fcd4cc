//! Schema changes as SQL for people to read.

use std::sync::Arc;

use mooring_core::dialect::{Ansi, Dialect};
use mooring_core::schema::Change;

use crate::error::Result;

/// Text that cannot break out of a comment.
pub(super) fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

pub(super) fn comment(text: &str) -> String {
    format!("-- {}\n", one_line(text))
}

pub(super) fn of_statements(statements: &[String]) -> String {
    statements.iter().map(|sql| format!("{sql};\n")).collect()
}

/// The changes in a store's dialect. For a store without one, standard SQL says what they mean.
pub(super) fn of_changes(dialect: Option<&Arc<dyn Dialect>>, changes: &[Change]) -> Result<String> {
    let mut script = match dialect {
        None if !changes.is_empty() => {
            comment("This back end runs no SQL. The same in standard SQL, for reading:")
        }
        _ => String::new(),
    };
    let dialect: &dyn Dialect = dialect.map_or(&Ansi, |dialect| &**dialect);
    for change in changes {
        script += &of_statements(&dialect.change(change)?);
    }
    Ok(script)
}
