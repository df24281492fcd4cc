//! Finding the config, and mistakes in it and in the maps.

use crate::project::{Project, Run, assert_has};
use crate::shop::{CONFIG, MAPS, shop};

const COUNT: [&str; 3] = ["find", "Maker", "--count"];

#[test]
fn the_config_is_the_flag_then_the_variable_then_the_nearest_upward() {
    let project = shop();
    project
        .write("a/b/keep", "")
        .write("few/maker.csv", "id,name\n1,x\n")
        .write("none/maker.csv", "id,name\n");
    for name in ["few", "none"] {
        let config = CONFIG.replace("default = \"main\"", "default = \"files\"");
        project.write(
            &format!("{name}.toml"),
            config.replace("path = \"files\"", &format!("path = \"{name}\"")),
        );
    }
    assert_eq!(Run::of(project.command(&COUNT).current_dir(project.path("a/b"))).ok(), "2\n");
    let with_variable =
        |words: &[&str]| Run::of(project.command(words).env("MOORING_CONFIG", "few.toml")).ok();
    assert_eq!(with_variable(&COUNT), "1\n");
    assert_eq!(with_variable(&[&["--config", "none.toml"][..], &COUNT].concat()), "0\n");
    assert_eq!(with_variable(&[&COUNT[..], &["--config", "none.toml"]].concat()), "0\n");
    assert_eq!(with_variable(&[&["--on", "main"][..], &COUNT].concat()), "2\n");
    assert_has(&Project::new().fails(&COUNT), &["mooring init"]);
}

#[test]
fn a_mistake_names_its_file_its_line_and_the_nearest_name() {
    let project = shop();
    for (file, right, wrong, nearest) in [
        ("mooring.toml", "default =", "defualt =", "default"),
        ("mooring.toml", "default = \"main\"", "default = \"mian\"", "main"),
        ("mooring.toml", "plugin = \"sqlite\"", "plugn = \"sqlite\"", "plugin"),
        ("mooring.toml", "\"sqlite\"", "\"sqllite\"", "sqlite"),
        ("mooring.toml", "path = \"shop.db\"", "pth = \"shop.db\"", "path"),
        ("mooring.toml", "\n\n[mechanism.files]", "\npool = { mx = 1 }\n[mechanism.files]", "max"),
        ("mooring.toml", "\n\n[mechanism.files]", "\npol = { max = 1 }\n[mechanism.files]", "pool"),
        ("maps.toml", "key = [\"id\"]", "kye = [\"id\"]", "key"),
        ("maps.toml", "key = [\"id\"]", "key = [\"idd\"]", "id"),
        ("maps.toml", "\"text\"", "\"txt\"", "text"),
        ("maps.toml", "many = \"Part\"", "many = \"Prat\"", "Part"),
        ("maps.toml", "by = [\"maker_id\"]", "by = [\"makerid\"]", "maker_id"),
        ("maps.toml", "\"text\" }", "\"text\", column = \"nme\" }", "name"),
    ] {
        let text = if file == "maps.toml" { MAPS } else { CONFIG };
        let broken = text.replacen(right, wrong, 1);
        let line = 1 + text.lines().zip(broken.lines()).take_while(|(a, b)| a == b).count();
        let err = project.write(file, broken).fails(&["find", "Maker"]);
        assert_has(&err, &[&format!("{file}:{line}: "), &format!("did you mean \"{nearest}\"?")]);
        project.write(file, text);
    }
}

#[test]
fn what_pasting_left_in_a_file_is_named() {
    for (line, cause) in [
        ("```toml", "Markdown fence"),
        ("page_size\u{a0}= 5", "no-break"),
        ("page_size =\u{a0}5", "no-break"),
        ("maps = “maps.toml”", "curly quotes"),
        ("version = \"1\"", "without quotes"),
    ] {
        let err = Project::new().write("mooring.toml", format!("\n{line}\n")).fails(&COUNT);
        assert_has(&err, &["mooring.toml:2: ", cause]);
    }
}

#[test]
fn a_name_is_read_from_the_environment_when_its_mechanism_is_used() {
    let project = shop();
    project.write("mooring.toml", CONFIG.replace("shop.db", "${SHOP_NAME}.${SHOP_KIND:-db}"));
    assert_eq!(Run::of(project.command(&COUNT).env("SHOP_NAME", "shop")).ok(), "2\n");
    assert_has(&project.fails(&COUNT), &["mooring.toml:7", "SHOP_NAME is not set"]);
    assert_eq!(project.ok(&[&COUNT[..], &["--on", "files"]].concat()), "2\n");
}

#[test]
fn a_password_on_a_faulty_line_is_not_printed() {
    let project = shop();
    for line in [
        "url = \"x://app:s3cret@h/db",
        "url = x://app:s3cret@h/db",
        "url = \"x://app:s3cret@h/db\"",
        "url = \"x://app:${s3cret@h/db\"",
        "password = s3cret",
        "pool = \"s3cret\"",
        "busy_timeout = [\"s3cret\"]",
    ] {
        project
            .write("mooring.toml", CONFIG.replace("shop.db\"\n", &format!("shop.db\"\n{line}\n")));
        let err = project.fails(&["find", "Maker", "--verbose"]);
        assert!(err.contains("mooring.toml:8") && !err.contains("s3cret"), "{err}");
    }
}

#[test]
fn a_missing_file_or_folder_is_an_error_and_is_not_created() {
    let project = Project::new();
    project.write("mooring.toml", CONFIG).write("maps.toml", MAPS);
    for words in [&COUNT[..], &["delete", "Maker", "--all"], &["sql", "create table t (a)"]] {
        assert_has(&project.fails(words), &["shop.db"]);
        project.fails(&[words, &["--on", "files"]].concat());
    }
    assert_eq!(project.path("").read_dir().unwrap().count(), 2);
}

#[test]
fn a_config_or_maps_file_over_16_mib_is_refused() {
    for (file, text) in [("mooring.toml", CONFIG), ("maps.toml", MAPS)] {
        let err = shop().write(file, format!("{text}#{}", "x".repeat(16 << 20))).fails(&COUNT);
        assert_has(&err, &[file, "16 MiB"]);
    }
}

#[test]
fn verbose_adds_the_kind_and_the_engines_own_words() {
    let (project, twice) = (shop(), "insert into maker values (1, 'again')");
    assert_eq!(project.fails(&["sql", twice]).lines().count(), 1);
    assert_has(
        &project.fails(&["--verbose", "sql", twice]),
        &["kind: UniqueViolation", "engine: UNIQUE"],
    );
}
