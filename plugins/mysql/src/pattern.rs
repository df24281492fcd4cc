//! Patterns that ignore case, as regular expressions. The server's `LOWER` folds other letters than
//! Mooring does.

use std::fmt::Write;

use mooring_core::text::{Pattern, Token, case_variants};

/// Each stretch between two `%` takes its first match for good, so that the search never backtracks
/// through them all.
pub(crate) fn regular_expression(pattern: &Pattern) -> String {
    let stretches: Vec<_> = pattern.tokens().split(|token| *token == Token::Any).collect();
    let mut regex = String::from(r"(?s-ix)\A");
    for (index, stretch) in stretches.iter().enumerate() {
        let (open, close) = match (index == 0, index + 1 == stretches.len()) {
            (_, true) if index > 0 && stretch.is_empty() => break,
            (true, true) => ("", r"\z"),
            (true, false) => ("", ""),
            (false, false) => ("(?>.*?", ")"),
            (false, true) => (".*", r"\z"),
        };
        regex += open;
        for token in *stretch {
            let Token::Char(c) = token else {
                regex.push('.');
                continue;
            };
            regex.push('[');
            for variant in case_variants(*c) {
                let _ = write!(regex, "\\x{{{:x}}}", u32::from(variant));
            }
            regex.push(']');
        }
        regex += close;
    }
    regex
}
