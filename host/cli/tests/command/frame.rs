//! What all commands share: help, flags, the config's place, exit statuses.

use crate::project::{Project, assert_has};

#[test]
fn the_help_of_every_command_has_an_example() {
    let project = Project::new();
    let mut waiting = vec![Vec::<String>::new()];
    let mut seen = 0;
    while let Some(words) = waiting.pop() {
        let arguments: Vec<_> = words.iter().map(String::as_str).chain(["--help"]).collect();
        let help = project.ok(&arguments);
        assert_has(&help, &["Example", &format!("mooring {}", words.join(" "))]);
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed.map_while(|line| line.split_whitespace().next());
        for name in names.filter(|name| *name != "help") {
            waiting.push([words.clone(), vec![name.into()]].concat());
        }
        seen += 1;
    }
    assert!(seen > 2);
}

#[test]
fn a_config_that_is_named_must_exist() {
    let project = Project::new();
    project.write("other.toml", "");
    assert_has(&project.fails(&["plugins", "--config", "gone.toml"]), &["gone.toml"]);
}
