//! Mistakes that must not compile. After a change of wording, run with `TRYBUILD=overwrite`.

#[test]
fn a_mistake_in_a_criteria_or_a_derive_gives_a_short_message() {
    trybuild::TestCases::new().compile_fail("tests/misuse/*.rs");
}
