//! Where plugins are looked for, and libraries that are broken or that panic.

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use mooring::{Broker, Config, MechanismConfig, Persistence, Record, Registry};
use serde_json::Value;

use crate::project::{Project, Run, assert_has};

const MAPS: &str = "[class.T]\nkey = ['id']\nattributes = { id.type = 'int64', n.type = 'int64' }";

/// Cargo leaves a fixture's library beside the test binary.
fn fixture(name: &str) -> PathBuf {
    let file = Registry::file_name(name).replace("mooring_", "fixture_");
    std::env::current_exe().unwrap().with_file_name(file)
}

/// A project whose one mechanism uses this plugin, from the folder `own`.
fn using(plugin: &str, options: &str) -> Project {
    let project = Project::new();
    configure(project.write("maps.toml", MAPS).write("own/keep", ""), plugin, options);
    project
}

fn configure(project: &Project, plugin: &str, options: &str) {
    let head = "maps = 'maps.toml'\nplugin_path = ['own']\n[mechanism.main]";
    project.write("mooring.toml", format!("{head}\nplugin = '{plugin}'\n{options}"));
}

fn own(plugin: &str) -> String {
    format!("own/{}", Registry::file_name(plugin))
}

/// The binary away from the libraries of the build. A link spares a copy that is still open for
/// writing in another test's child, which could not be run.
fn installed(project: &Project) -> (tempfile::TempDir, impl Fn(&[&str]) -> Command) {
    let prefix = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let binary = prefix.path().join("bin/mooring");
    std::fs::create_dir(prefix.path().join("bin")).unwrap();
    std::fs::hard_link(env!("CARGO_BIN_EXE_mooring"), &binary).unwrap();
    (prefix, move |words: &[&str]| {
        let mut command = project.command_of(&binary, words);
        command.env("MOORING_PLUGIN_PATH", format!(":{}", project.path("listed").display()));
        command
    })
}

#[test]
#[cfg(target_os = "linux")]
fn places_are_searched_in_order_and_never_the_working_directory() {
    let (project, file) = (using("panicky", ""), Registry::file_name("panicky"));
    let (prefix, command) = installed(&project);
    let prefix = prefix.path().canonicalize().unwrap();
    let places = [
        project.path("own"),
        project.path("listed"),
        prefix.join("bin"),
        prefix.join("lib/mooring"),
        project.path("user-data/mooring/plugins"),
    ];
    for place in places.iter().chain([&project.path("")]) {
        std::fs::create_dir_all(place).unwrap();
        std::os::unix::fs::symlink(fixture("panicky"), place.join(&file)).unwrap();
    }
    let origin = |name: &str| {
        let lines = Run::of(&mut command(&["plugins", "--format", "jsonl"])).ok();
        let mut plugins = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let plugin = plugins.find(|plugin| plugin["name"] == name).unwrap();
        assert!(plugin["abi"] == 1 && plugin["version"].is_string());
        PathBuf::from(plugin["origin"].as_str().unwrap())
    };
    for place in &places {
        assert_eq!(origin("panicky"), place.join(&file));
        std::fs::remove_file(place.join(&file)).unwrap();
    }
    assert_eq!([origin("sqlite"), origin("flatfile")], ["linked"; 2].map(PathBuf::from));
    let listed: String = places.iter().map(|place| format!("\n  {}", place.display())).collect();
    let err = Run::of(command(&["find", "T"]).env("LD_LIBRARY_PATH", project.path(""))).failed();
    assert_has(&err, &["\"panicky\" was not found", &file, &listed]);

    project.write(&own("panicky"), "the mechanism's own library comes before this");
    configure(&project, "panicky", &format!("library = '{file}'"));
    assert_eq!(Run::of(&mut command(&["find", "T", "--count"])).ok(), "1\n");
    // A broken file is not passed over for the linked plugin.
    configure(project.write(&own("sqlite"), "broken"), "sqlite", "path = ':memory:'");
    assert_has(&Run::of(&mut command(&["sql", "select 1"])).failed(), &[&own("sqlite")]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_file_that_is_not_the_plugin_is_refused_in_one_sentence() {
    let project = using("other", "");
    let compiled = |source: &str| {
        project.write("other.c", source);
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", "-o", "other.so", "other.c"]).current_dir(project.path(""));
        assert!(cc.status().unwrap().success());
        std::fs::read(project.path("other.so")).unwrap()
    };
    let whole = std::fs::read(fixture("panicky")).unwrap();
    for (content, why) in [
        (Vec::new(), "cannot be loaded as a library"),
        (
            b"some text, long enough to be read as a header".repeat(9),
            "cannot be loaded as a library",
        ),
        (whole[..whole.len() / 2].to_vec(), "is cut short"),
        (whole[..4096].to_vec(), "is cut short"),
        (compiled("int answer = 42;"), "not the Mooring plugin"),
        (compiled("int gone(void); int f(void) { return gone(); }"), "undefined symbol"),
        (compiled("long mooring_plugin_v1_other[512] = {1};"), "not built with mooring-core"),
        (whole, "not the Mooring plugin"),
        (std::fs::read(fixture("other_layout")).unwrap(), "another layout"),
    ] {
        let err = project.write(&own("other"), content).fails(&["find", "T"]);
        assert_has(&err, &[&own("other"), why]);
        assert!(err.lines().count() <= 2, "{err}");
        let list = project.run(&["plugins"]);
        assert_has(&list.err, &["refused: ", &own("other"), why]);
        assert_has(&list.ok(), &["sqlite"]);
    }
    assert!(project.fails(&["find", "T", "--verbose"]).lines().count() > 10);
}

#[test]
fn a_panic_in_any_call_is_a_short_error_or_in_a_last_drop_harmless() {
    let project = using("panicky", "");
    std::fs::copy(fixture("panicky"), project.path(&own("panicky"))).unwrap();
    let run = |sql: bool, call: &str, words: &[&str]| {
        let options = format!("sql = {sql}\npanic_in = '{call}'\nwitness = 'witness'");
        configure(&project, "panicky", &options);
        let run = project.run(words);
        let witness = std::fs::read_to_string(project.path("witness")).unwrap_or_default();
        assert_eq!(witness, call, "{run:?}");
        run
    };
    let (find, update) = (["find", "T"], ["update", "T", "--all", "--set", "n = 2"]);
    let connecting = ["open", "capabilities", "dialect", "connect", "connection capabilities"];
    for (sql, calls, words) in [
        (true, &connecting[..], &find[..]),
        (true, &["connection dialect", "drop dialect", "describe", "prepare", "execute"], &find),
        (true, &["clause"], &["sql", "select ?", "x"]),
        (true, &["explain"], &["find", "T", "--explain"]),
        (true, &["call"], &["call", "p"]),
        (false, &["scan"], &find),
        (false, &["begin", "update", "commit"], &update),
        (false, &["delete"], &["delete", "T", "--all"]),
    ] {
        for call in calls {
            let err = run(sql, call, words).failed();
            assert_has(&err, &[&format!("the plugin panicked: asked to fail in {call}")]);
            assert_eq!(err.lines().count(), 1, "{err}");
        }
    }
    let too_big = ["update", "T", "--all", "--each", "--set", "n = n + 9223372036854775807"];
    assert_has(&run(false, "rollback", &too_big).failed(), &["T.n"]);
    for call in ["drop mechanism", "drop connection", "drop statement", "reset"] {
        let run = run(true, call, &["sql", "delete from t"]);
        assert_eq!((run.status, run.err.as_str()), (0, ""), "{call}");
    }
}

#[test]
fn a_panics_report_is_shown_on_request() {
    let library = format!("library = '{}'\npanic_in = 'open'", fixture("panicky").display());
    let project = using("panicky", &library);
    let end = project.command(&["find", "T"]).env("MOORING_BACKTRACE", "1").output().unwrap();
    assert_has(&String::from_utf8_lossy(&end.stderr), &["panicked at", "error: "]);
    assert_eq!(end.status.code(), Some(1));
}

#[test]
fn a_program_keeps_its_panic_hook_whether_it_loads_or_links_the_plugin() {
    static SEEN: AtomicU32 = AtomicU32::new(0);
    let before = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| match panic.payload_as_str() {
        Some("asked to fail in open") => _ = SEEN.fetch_add(1, Ordering::SeqCst),
        _ => before(panic),
    }));
    Registry::link(&fixture_panicky::PLUGIN).unwrap();
    let linked = MechanismConfig::new("panicky").option("panic_in", "open");
    for (mechanism, seen) in [(linked.clone().library(fixture("panicky")), 0), (linked, 1)] {
        let broker = Broker::new(Config::new().mechanism("main", mechanism)).unwrap();
        assert_has(broker.ping().unwrap_err().message(), &["asked to fail in open"]);
        assert_eq!(SEEN.load(Ordering::SeqCst), seen);
    }
}

#[test]
fn a_broker_goes_on_after_its_plugin_has_panicked() {
    type Call = fn(&Broker) -> mooring::Result<()>;
    let calls: [(_, Call); 3] = [
        ("tables", |broker| broker.reverse_maps().map(drop)),
        ("alter", Broker::drop_schema),
        ("insert", |broker| broker.insert(&mut Record::new("T").with("id", 2).with("n", 2))),
    ];
    for (name, call) in calls {
        let mechanism = MechanismConfig::new("panicky").library(fixture("panicky")).pool_max(1);
        let config = Config::new().mechanism("main", mechanism.option("panic_in", name));
        let broker = Broker::new(config.maps_text(MAPS)).unwrap();
        assert_has(call(&broker).unwrap_err().message(), &[&format!("asked to fail in {name}")]);
        assert_eq!(Record::find("T").count(&broker).unwrap(), 1);
    }
}
