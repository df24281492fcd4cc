//! Schema changes as SQL for people to read.

/// Text that cannot break out of a comment.
pub(super) fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}
