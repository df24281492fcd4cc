//! Writing, proving and installing a plugin.

use std::path::{Path, PathBuf};
use std::process::Command;

use mooring::Registry;

use crate::project::{Project, Run, assert_has};

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// Kept between runs, so that only the first builds the dependencies.
fn build_folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
}

fn build(command: &mut Command, folder: &str) -> Run {
    Run::of(
        command
            .env("CARGO_TARGET_DIR", build_folder(folder))
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .env("CARGO_PROFILE_DEV_OPT_LEVEL", "0"),
    )
}

fn assert_passes_the_kit(project: &Project, mechanism: &str) {
    project.write("mooring.toml", format!("mechanism.main = {{ {mechanism} }}"));
    let report = project.ok(&["plugins", "test", "main"]);
    let count = |verdict: &str| report.lines().filter(|line| line.starts_with(verdict)).count();
    assert_eq!(
        count("passed") + count("skipped"),
        mooring_conformance::cases().count(),
        "{report}"
    );
    assert!(count("passed") > 4 * count("skipped"), "{report}");
    assert_has(&report, &["needs the capability row_locks"]);
}

#[test]
fn a_scaffolded_plugin_builds_installs_and_passes_the_kit() {
    let project = Project::new();
    project.ok(&["plugins", "new", "tide", "--records"]);
    project.ok(&["plugins", "new", "reef", "--sql"]);
    assert_has(&project.fails(&["plugins", "new", "tide"]), &["mooring-tide exists"]);
    for name in ["tide", "reef"] {
        // The versions that this repository is tested with are at hand.
        let folder = format!("mooring-{name}");
        project.write(
            &format!("{folder}/Cargo.lock"),
            std::fs::read(repository().join("Cargo.lock")).unwrap(),
        );
        build(
            Command::new(env!("CARGO"))
                .args(["check", "--tests"])
                .current_dir(project.path(&folder)),
            "scaffolds",
        )
        .ok();
        build(&mut project.command(&["plugins", "install", &folder, "--debug"]), "scaffolds").ok();
    }
    let installed = project.path("user-data/mooring/plugins").join(Registry::file_name("tide"));
    assert_has(
        &project.ok(&["plugins", "--format", "csv"]),
        &[&format!("tide,0.1.0,1,{}", installed.display()), "reef,"],
    );
    assert_passes_the_kit(&project, "plugin = 'tide'");
    project.write(
        "mooring.toml",
        "mechanism.main = { plugin = 'reef', url = 'reef://localhost/sea' }",
    );
    assert_has(&project.fails(&["sql", "VALUES (1)"]), &["src/driver.rs has no driver"]);

    // A host that has the old file open goes on seeing it.
    let (before, old) =
        (std::fs::read(&installed).unwrap(), std::fs::File::open(&installed).unwrap());
    let manifest = std::fs::read_to_string(project.path("mooring-tide/Cargo.toml")).unwrap();
    project.write("mooring-tide/Cargo.toml", manifest.replacen("0.1.0", "0.2.0", 1));
    for git in [
        "init --quiet",
        "add .",
        "-c user.name=test -c user.email=test@example.org commit --quiet -m test",
    ] {
        Run::of(Command::new("git").args(git.split(' ')).current_dir(project.path("mooring-tide")))
            .ok();
    }
    let url = format!("file://{}", project.path("mooring-tide").display());
    build(&mut project.command(&["plugins", "install", &url, "--debug"]), "scaffolds").ok();
    assert_has(&project.ok(&["plugins", "--format", "csv"]), &["tide,0.2.0"]);
    assert!(std::io::Read::bytes(std::io::BufReader::new(old)).map(Result::unwrap).eq(before));
}

#[test]
fn a_library_that_does_not_load_is_not_installed() {
    let (project, file) = (Project::new(), Registry::file_name("junk"));
    project.write(&file, "no library");
    assert_has(&project.fails(&["plugins", "install", &file]), &["cannot be loaded as a library"]);
    assert!(!project.path("user-data/mooring/plugins").join(file).exists());
    assert_has(
        &project.fails(&["plugins", "install", "./nowhere"]),
        &["no folder with a Cargo.toml"],
    );
}

#[test]
fn the_kit_catches_each_planted_fault() {
    let project = Project::new();
    let library = std::env::current_exe()
        .unwrap()
        .with_file_name(Registry::file_name("x").replace("mooring_x", "fixture_faulty"));
    for (fault, case) in [
        ("case_blind", "text equality heeds case"),
        ("no_rollback", "a rollback undoes inserts"),
        ("keys_reversed", "each object gets its own generated key"),
    ] {
        let run = |fault: &str| {
            project.write("mooring.toml", format!("mechanism.main = {{ plugin = 'faulty', library = {library:?}, fault = '{fault}' }}"));
            project.run(&["plugins", "test", "main", "--only", case])
        };
        assert_has(&run("none").ok(), &[&format!("passed   {case}")]);
        let caught = run(fault);
        assert!(
            caught.status == 1 && caught.out.contains(&format!("failed   {case}")),
            "{fault}: {caught:?}"
        );
    }
}

fn assert_the_frozen_plugin_passes(mut cargo: Command, folder: &str) {
    cargo
        .args(["build", "--release", "--locked", "--manifest-path"])
        .arg(repository().join("tests/abi1/Cargo.toml"));
    build(&mut cargo, folder).ok();
    let library = build_folder(folder).join("release").join(Registry::file_name("frozen"));
    assert_passes_the_kit(&Project::new(), &format!("plugin = 'frozen', library = {library:?}"));
}

#[test]
fn a_plugin_built_from_the_frozen_source_of_abi_1_passes_the_kit() {
    assert_the_frozen_plugin_passes(Command::new(env!("CARGO")), "frozen");
}

#[test]
fn so_does_one_that_another_toolchain_built() {
    let text = |program: &str, arguments: &[&str]| {
        let output = Command::new(program).args(arguments).output().ok()?;
        String::from_utf8(output.stdout).ok().filter(|_| output.status.success())
    };
    let minor = |version: &str| version.split('.').nth(1)?.parse::<u32>().ok();
    let (own, least) = (text("rustc", &["--version"]), minor(env!("CARGO_PKG_RUST_VERSION")));
    let is_other = |name: &&str| {
        let version = text("rustup", &["run", name, "rustc", "--version"]);
        version != own && version.as_deref().and_then(minor) >= least
    };
    let installed = text("rustup", &["toolchain", "list"]).unwrap_or_default();
    let Some(other) = installed.lines().filter_map(|line| line.split(' ').next()).find(is_other)
    else {
        return mooring_test_servers::skipped(
            "no second Rust toolchain is installed; rustup can add one",
        );
    };
    let mut cargo = Command::new("rustup");
    cargo.args(["run", other, "cargo"]).env_remove("RUSTC");
    assert_the_frozen_plugin_passes(cargo, "frozen-other");
}
