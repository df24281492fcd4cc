use crate::project::{Project, assert_has};

const CONFIG: &str = "maps = 'maps.toml'\n[mechanism.main]\nplugin = 'sqlite'\npath = 'shop.db'\n";

fn boats(name: &str) -> String {
    format!(
        "[class.Boat]\nkey = ['id']\nattributes.id = {{ type = 'int64' }}\nattributes.name = {name}\n"
    )
}

fn project() -> Project {
    let project = Project::new();
    project.write("mooring.toml", CONFIG).write("maps.toml", boats("{ type = 'text(9)' }"));
    project
}

#[test]
fn only_create_and_migrate_make_the_file() {
    let project = project();
    assert_has(&project.ok(&["schema", "sql"]), &["CREATE TABLE \"boat\"", "VARCHAR(9)"]);
    assert_has(&project.ok(&["schema", "migrate", "--dry-run"]), &["CREATE TABLE \"boat\""]);
    let diff = project.run(&["schema", "diff"]);
    assert_eq!(diff.status, 1);
    assert_has(&diff.out, &["maps.toml:1: Boat: create table \"boat\""]);
    assert_has(&project.fails(&["check"]), &["shop.db", "does not exist"]);
    assert_has(&project.fails(&["maps", "reverse"]), &["shop.db", "does not exist"]);
    assert!(!project.path("shop.db").exists());

    project.ok(&["schema", "create"]);
    assert_eq!(project.ok(&["schema", "diff"]), "");
    assert_eq!(project.ok(&["schema", "migrate", "--dry-run"]), "");
    assert_has(&project.ok(&["check"]), &["main: ok"]);
}

#[test]
fn a_migration_that_loses_data_needs_the_flag() {
    let project = project();
    project.ok(&["schema", "migrate"]);
    project.ok(&["sql", "INSERT INTO boat VALUES (1, 'Petrel')"]);
    project.write("maps.toml", boats("{ type = 'text(3)' }"));
    assert_has(&project.run(&["schema", "diff"]).out, &["Petrel", "[needs --allow-data-loss]"]);
    assert_has(&project.fails(&["schema", "migrate"]), &["maps.toml:4", "--allow-data-loss"]);
    let names = ["sql", "SELECT name FROM boat", "--format", "csv"];
    assert_eq!(project.ok(&names), "name\nPetrel\n");
    project.ok(&["schema", "migrate", "--allow-data-loss"]);
    assert_eq!(project.ok(&names), "name\nPet\n");
}

#[test]
fn maps_are_reversed_while_the_maps_file_is_broken() {
    let project = project();
    project.ok(&["schema", "create"]);
    project.write("maps.toml", "[[[");
    project.write("maps.toml", project.ok(&["maps", "reverse"]));
    assert_has(&project.ok(&["maps", "rust"]), &["pub struct Boat", "pub name: String"]);
}

#[test]
fn check_lists_the_problems_of_maps_plugins_and_tables_at_once() {
    let project = project();
    project.ok(&["schema", "create"]);
    let broken = "[class.Berth]\ntabel = 'x'\n[class.Crew]\nattributes.id = { type = 'int46' }\n";
    project.write("maps.toml", boats("{ type = 'text(9)', column = 'nmae' }") + broken);
    project.write(
        "mooring.toml",
        format!("default = 'main'\n{CONFIG}[mechanism.far]\nplugin = 'sqlit'\n"),
    );
    let said = project.fails(&["check"]);
    assert_has(
        &said,
        &["maps.toml:4", "\"name\"?", "maps.toml:6", "\"table\"?", "maps.toml:8", "sqlit"],
    );
    assert_eq!(said.matches("error: ").count(), 4, "{said}");
}
