//! Text is stored and compared exactly.

use mooring::{ErrorKind, Persistence, Record, Result, Selected, Value, attribute, count};

use crate::column::{Column, NONE, cell, rows};
use crate::kit::{Kit, fails};

cases! {
    text_equality_heeds_case_accents_and_trailing_spaces,
    distinct_and_groups_of_text_are_exact,
    a_join_on_text_is_exact,
    a_unique_key_is_exact,
    a_text_key_is_exact,
    text_is_ordered_by_code_point,
    contains_starts_with_and_ends_with_take_plain_text,
    like_is_case_sensitive_and_counts_characters,
    ignoring_case_folds_latin_greek_and_cyrillic_and_keeps_accents,
    the_length_of_text_is_in_characters_and_nothing_is_cut,
    every_name_is_quoted_and_every_value_is_a_parameter,
    an_attribute_with_the_native_collation_finds_its_own_values,
}

const ALIKE: [&str; 7] = ["", " ", "x", "x ", "X", "é", "e"];

fn text_equality_heeds_case_accents_and_trailing_spaces(kit: &Kit) -> Result<()> {
    for (ty, settings) in [("text", ""), ("text(5)", "indexes = [['cell']]")] {
        let column = Column::with(kit, ty, settings, ALIKE)?;
        for (at, text) in (0..).zip(ALIKE) {
            assert_eq!(column.passing(cell().eq(text))?, [at], "{ty} equal to {text:?}");
        }
        assert_eq!(column.passing(cell().is_in(["x", "", "E"]))?, [0, 2]);
        let only_x = rows().filter(cell().eq("x"));
        assert_eq!(only_x.update(&column.broker, [cell().set("x")])?, 1);
        assert_eq!(only_x.delete(&column.broker)?, 1);
        assert_eq!(column.positions(rows())?, [0, 1, 3, 4, 5, 6]);
    }
    Ok(())
}

fn distinct_and_groups_of_text_are_exact(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "text(5)", ALIKE.into_iter().chain(["x"]))?;
    let distinct = rows().distinct().select(vec![cell().into()]).all(&column.broker)?;
    let distinct: Vec<String> =
        distinct.iter().map(|row| row.get("cell")).collect::<Result<_>>()?;
    assert_eq!(distinct, ["", " ", "X", "e", "x", "x ", "é"]);
    let groups = rows().select(vec![Selected::from(cell()), count().into()]).all(&column.broker)?;
    let sizes: Vec<i64> = groups.iter().map(|row| row.get("count(*)")).collect::<Result<_>>()?;
    assert_eq!(sizes, [1, 1, 1, 1, 2, 1, 1]);
    Ok(())
}

const CODES: &str = "
    [class.Code]
    table = 'mooring_kit_code'
    key = ['code']
    attributes = { code.type = 'text(5)', rank.type = 'int32' }

    [class.Use]
    table = 'mooring_kit_use'
    key = ['id']
    attributes = { id.type = 'int32', code.type = 'text(5)' }
    associations.meaning = { one = 'Code', by = ['code'], foreign_key = false }";

fn code(code: &str, rank: i32) -> Record {
    Record::new("Code").with("code", code).with("rank", rank)
}

fn a_join_on_text_is_exact(kit: &Kit) -> Result<()> {
    let broker = kit.open_maps(CODES)?;
    broker.insert(&mut code("x", 7))?;
    for (id, code) in (0..).zip(ALIKE) {
        broker.insert(&mut Record::new("Use").with("id", id).with("code", code))?;
    }
    let (uses, rank) = (Record::find("Use"), attribute("meaning.rank"));
    assert_eq!(uses.clone().filter(rank.clone().eq(7)).count(&broker)?, 1);
    let expected = ALIKE.map(|code| (code == "x").then_some(7));
    let joined = uses.clone().select(vec![rank.into()]).all(&broker)?;
    let joined: Vec<Option<i32>> =
        joined.iter().map(|row| row.get("meaning.rank")).collect::<Result<_>>()?;
    assert_eq!(joined, expected);
    let loaded =
        |code| uses.clone().filter(attribute("code").eq(code)).with("meaning").all(&broker);
    assert_eq!(loaded("x")?[0].one("meaning")?, Some(&code("x", 7)));
    // These refer to no row.
    fails(loaded("X"), ErrorKind::InvalidData);
    fails(loaded("x "), ErrorKind::InvalidData);
    Ok(())
}

fn a_unique_key_is_exact(kit: &Kit) -> Result<()> {
    let words = ["pate", "pâté", "Pate", "🍎", "🍐", "pate "];
    let column = Column::with(kit, "text(10)", "unique = [['cell']]", words)?;
    fails(column.insert(9, "🍎"), ErrorKind::UniqueViolation);
    assert_eq!(column.values()?, words.map(Value::from));
    Ok(())
}

fn a_text_key_is_exact(kit: &Kit) -> Result<()> {
    let broker = kit.open_maps(CODES)?;
    broker.insert_all(&mut [code("x", 1), code("X", 2), code("é", 3), code("e", 4)])?;
    assert_eq!(broker.get_record("Code", "X")?, Some(code("X", 2)));
    assert_eq!(broker.get_record("Code", "x ")?, None);
    assert_eq!(broker.get_records("Code", ["E", "é"])?, [None, Some(code("é", 3))]);
    fails(broker.update(&mut code("x ", 9)), ErrorKind::NotFound);
    broker.update(&mut code("x", 5))?;
    broker.delete(&code("e", 4))?;
    assert_eq!(Record::find("Code").all(&broker)?, [code("X", 2), code("x", 5), code("é", 3)]);
    Ok(())
}

fn text_is_ordered_by_code_point(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "text", ["a", "B", "é", "Z", "a ", "a\t"])?;
    assert_eq!(column.positions(rows().order_by(cell()))?, [1, 3, 0, 5, 4, 2]);
    assert_eq!(column.passing(cell().gt("a"))?, [2, 4, 5]);
    assert_eq!(column.passing(cell().between("B", "a"))?, [0, 1, 3]);
    assert_eq!(column.aggregate(rows(), cell().min())?, "B");
    assert_eq!(column.aggregate(rows(), cell().max())?, "é");
    Ok(())
}

fn contains_starts_with_and_ends_with_take_plain_text(kit: &Kit) -> Result<()> {
    let texts = ["a_c", "abc", "5%", r"d\e", "[ab] x", "f*?", "g.^$(", "h!'", "i "];
    let column = Column::of(kit, "text", texts.map(Some).into_iter().chain([None]))?;
    let those = |test: &dyn Fn(&str) -> bool| -> Vec<i32> {
        (0..).zip(texts).filter(|(_, text)| test(text)).map(|(at, _)| at).collect()
    };
    for part in ["_", "%", "\\", "[ab]", "*", "?", ".", "^$(", "!", "'", " ", "", "A", "a", "i"] {
        let contains = those(&|text| text.contains(part));
        assert_eq!(column.passing(cell().contains(part))?, contains, "contains {part:?}");
        let starts = those(&|text| text.starts_with(part));
        assert_eq!(column.passing(cell().starts_with(part))?, starts, "starts with {part:?}");
        let ends = those(&|text| text.ends_with(part));
        assert_eq!(column.passing(cell().ends_with(part))?, ends, "ends with {part:?}");
        let folded = those(&|text| text.contains(&part.to_lowercase()));
        assert_eq!(column.passing(cell().icontains(part))?, folded, "icontains {part:?}");
    }
    Ok(())
}

fn like_is_case_sensitive_and_counts_characters(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "text", ["Ørje", "Orje", "🍎", "a\nb", "a_b", "", "Orje "])?;
    for (pattern, expected) in [
        ("or%", &[][..]),
        ("Or%", &[1, 6]),
        ("Orje", &[1]),
        ("_rje", &[0, 1]),
        ("_", &[2]),
        ("__", &[]),
        ("a_b", &[3, 4]),
        (r"a\_b", &[4]),
        ("a%", &[3, 4]),
        ("a", &[]),
        ("", &[5]),
        ("%", &[0, 1, 2, 3, 4, 5, 6]),
    ] {
        assert_eq!(column.passing(cell().like(pattern))?, expected, "like {pattern:?}");
    }
    Ok(())
}

fn ignoring_case_folds_latin_greek_and_cyrillic_and_keeps_accents(kit: &Kit) -> Result<()> {
    let texts = ["Ørje", "Orje", "ΟΔΟΣ", "οδος", "Москва", "École", "ecole", "Straße"];
    let column = Column::of(kit, "text(10)", texts)?;
    assert_eq!(column.passing(cell().ilike("ør%"))?, [0]);
    assert_eq!(column.passing(cell().ilike("oRJE"))?, [1]);
    assert_eq!(column.passing(cell().iends_with("δοσ"))?, [2, 3]);
    assert_eq!(column.passing(cell().icontains("ОСК"))?, [4]);
    assert_eq!(column.passing(cell().istarts_with("éC"))?, [5]);
    assert_eq!(column.passing(cell().istarts_with("EC"))?, [6]);
    assert_eq!(column.passing(cell().icontains("ss"))?, NONE);
    assert_eq!(column.passing(cell().not_ilike("%E"))?, [2, 3, 4]);
    Ok(())
}

fn the_length_of_text_is_in_characters_and_nothing_is_cut(kit: &Kit) -> Result<()> {
    let column = Column::of(kit, "text(3)", ["🍎🍎🍎"])?;
    for text in ["abc ", "🍎🍎🍎🍎", "a\0"] {
        let refusal = fails(column.insert(1, text), ErrorKind::InvalidValue);
        assert_eq!((refusal.class(), refusal.attribute()), (Some("Row"), Some("cell")));
        fails(rows().update(&column.broker, [cell().set(text)]), ErrorKind::InvalidValue);
    }
    assert_eq!(column.passing(cell().eq("🍎🍎🍎🍎"))?, NONE);
    assert_eq!(column.values()?, [Value::from("🍎🍎🍎")]);
    Ok(())
}

fn every_name_is_quoted_and_every_value_is_a_parameter(kit: &Kit) -> Result<()> {
    let broker = kit.open_maps(
        r#"[class.User]
        table = "mooring_kit_user's select"
        key = ["key"]
        generator = "identity"
        unique = [["odd"]]
        attributes.key = { type = "int32" }
        attributes.order = { type = "int32" }
        attributes.odd = { type = "text(40)", column = 'a"b]c' }
        attributes.marks = { type = "text", column = "`? $1 @P1, ø" }"#,
    )?;
    let text = r#"'); -- ? $1 @P1 \' " /*"#;
    let mut user = Record::new("User").with("order", 1).with("odd", text).with("marks", text);
    broker.insert(&mut user)?;
    user.set("order", 2);
    broker.update(&mut user)?;
    let found = Record::find("User")
        .filter(attribute("odd").eq(text) & attribute("marks").contains(text))
        .order_by(attribute("order"));
    assert_eq!(found.all(&broker)?, [user]);
    assert_eq!(found.update(&broker, [attribute("order").set_to(attribute("key").plus(1))])?, 1);
    assert_eq!(found.delete(&broker)?, 1);
    Ok(())
}

fn an_attribute_with_the_native_collation_finds_its_own_values(kit: &Kit) -> Result<()> {
    let broker = kit.open_maps(
        "[class.Row]
        table = 'mooring_kit_column'
        key = ['id']
        attributes = { id.type = 'int32', cell = { type = 'text(9)', collation = 'native' } }",
    )?;
    let column = Column { broker };
    column.insert(0, "pear")?;
    column.insert(1, "apple")?;
    assert_eq!(column.passing(cell().eq("pear"))?, [0]);
    assert_eq!(column.passing(cell().starts_with("app"))?, [1]);
    assert_eq!(column.positions(rows().order_by(cell()))?, [1, 0]);
    Ok(())
}
