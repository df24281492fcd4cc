//! A fault at every change that a commit or a recovery makes to the disk.

use std::collections::HashSet;

use super::faults::{Disk, Fault, Image};
use super::*;

const FAULTS: [Fault; 4] = [Fault::Once, Fault::Full, Fault::Death, Fault::TornDeath];
const BEFORE: &str = "id,name\n1,one\n2,two\n";

struct Scenario {
    work: fn(&mut Client) -> Result<()>,
    /// The files that the work changes, as it leaves them; `None` for one that is gone.
    after: &'static [(&'static str, Option<&'static str>)],
    /// A text that the definitions hold after the work, and not before.
    defines: Option<&'static str>,
}

const APPENDS: Scenario = Scenario {
    work: |client| client.write(|c| c.insert("a", 3, "three").and(c.insert("b", 4, "four"))),
    after: &[
        ("a.csv", Some("id,name\n1,one\n2,two\n3,three\n")),
        ("b.csv", Some("id,name\n1,one\n2,two\n4,four\n")),
    ],
    defines: None,
};

const MIXED: Scenario = Scenario {
    work: |client| {
        client.write(|c| c.update("a", 1, "uno").and(c.insert("b", 3, "x")).and(c.delete("c", 2)))
    },
    after: &[
        ("a.csv", Some("id,name\n1,uno\n2,two\n")),
        ("b.csv", Some("id,name\n1,one\n2,two\n3,x\n")),
        ("c.csv", Some("id,name\n1,one\n")),
    ],
    defines: Some("highest"),
};

const SCHEMA: Scenario = Scenario {
    work: |client| {
        client.0.alter(&[
            Change::new(table("d"), Action::RenameTable(TableName::new("a"))),
            Change::new(table("b"), Action::DropTable),
        ])
    },
    after: &[("a.csv", None), ("b.csv", None), ("d.csv", Some(BEFORE))],
    defines: Some("d.csv"),
};

fn start() -> Image {
    ["a.csv", "b.csv", "c.csv"].map(|name| (name.into(), BEFORE.into())).into()
}

fn disk_of(image: &Image) -> (TempDir, Disk) {
    let folder = TempDir::new().unwrap();
    let disk = Disk::holding(folder.path(), image);
    (folder, disk)
}

impl Scenario {
    /// Opens the folder, and says whether the work is there. It must be whole or absent.
    fn is_whole(&self, client: &mut Client, folder: &TempDir, case: &str) -> bool {
        let rows = client.read("c").unwrap_or_else(|error| panic!("{case}: {error}"));
        assert_eq!(rows.len() + 1, text_of(folder, "c.csv").lines().count(), "{case}");
        let text = |name: &str| fs::read_to_string(folder.path().join(name)).ok();
        let mut verdicts = HashSet::new();
        for (name, after) in self.after {
            let (found, before) = (text(name), (*name != "d.csv").then_some(BEFORE));
            assert!([*after, before].contains(&found.as_deref()), "{case}: {name} is {found:?}");
            verdicts.insert(found.as_deref() == *after);
        }
        let definitions = text(".mooring/tables.json").unwrap_or_default();
        verdicts.extend(self.defines.map(|word| definitions.contains(word)));
        assert_eq!(verdicts.len(), 1, "{case}: half a commit");
        verdicts.contains(&true)
    }

    /// Recovers from `image`, with a fault at each change of the recovery. All must end alike.
    fn recovers(&self, image: &Image, case: &str) -> bool {
        let (folder, _) = disk_of(image);
        let whole = self.is_whole(&mut Client::new(&folder), &folder, case);
        for fault in [Fault::Once, Fault::TornDeath] {
            for at in 0.. {
                let case = format!("{case}, then {fault:?} at {at} of recovery");
                let (folder, mut disk) = disk_of(image);
                let mut client = Client::new(&folder);
                let _ = disk.failing(at, fault, || client.read("c"));
                let cut = if fault == Fault::Once { Vec::new() } else { disk.after_power_cut() };
                assert_eq!(self.is_whole(&mut client, &folder, &case), whole, "{case}");
                for (folder, _) in cut.iter().map(disk_of) {
                    let again = self.is_whole(&mut Client::new(&folder), &folder, &case);
                    assert_eq!(again, whole, "{case}");
                }
                if !disk.struck {
                    break;
                }
            }
        }
        whole
    }

    fn survives_every_fault(&self) {
        let (mut outcomes, mut recovered) = (HashSet::new(), HashSet::new());
        for fault in FAULTS {
            for at in 0.. {
                let case = format!("{fault:?} at {at}");
                let (folder, mut disk) = disk_of(&start());
                let mut client = Client::new(&folder);
                let outcome = disk.failing(at, fault, || (self.work)(&mut client));
                let promised = match outcome.map_err(|error| error.kind()) {
                    Ok(()) => Some(true),
                    Err(ErrorKind::OutcomeUnknown) => None,
                    Err(ErrorKind::Io) => Some(false),
                    Err(other) => panic!("{case}: {other:?}"),
                };
                outcomes.insert(promised);
                for image in disk.after_power_cut() {
                    // Marks and the names of staged files are random; the rest tells states apart.
                    let shape: Vec<_> = image
                        .iter()
                        .map(|(name, b)| (name.extension().map(Into::into), b.len()))
                        .collect();
                    let whole = if recovered.insert(shape as Vec<(Option<std::ffi::OsString>, _)>) {
                        self.recovers(&image, &case)
                    } else {
                        let (folder, _) = disk_of(&image);
                        self.is_whole(&mut Client::new(&folder), &folder, &case)
                    };
                    assert!(promised.is_none_or(|p| p == whole), "{case}, then a power cut");
                }
                let whole = self.is_whole(&mut client, &folder, &case);
                assert!(promised.is_none_or(|promised| promised == whole), "{case}");
                client.write(|client| client.update("c", 1, "later")).unwrap();
                let hidden = fs::read_dir(folder.path().join(".mooring")).unwrap();
                let names: Vec<_> = hidden.map(|entry| entry.unwrap().file_name()).collect();
                assert!(!format!("{names:?}").contains("staged"), "{case}: {names:?}");
                if !disk.struck {
                    break;
                }
            }
        }
        assert_eq!(outcomes, [Some(true), Some(false), None].into());
    }
}

#[test]
fn appends_to_two_files_are_whole_or_absent_after_any_fault() {
    APPENDS.survives_every_fault();
}

#[test]
fn an_update_an_insert_and_a_delete_are_whole_or_absent_after_any_fault() {
    MIXED.survives_every_fault();
}

#[test]
fn a_rename_and_a_drop_are_whole_or_absent_after_any_fault() {
    SCHEMA.survives_every_fault();
}

#[test]
fn a_full_disk_never_leaves_inserts_in_doubt() {
    for at in 0.. {
        let (folder, mut disk) = disk_of(&start());
        let outcome = disk.failing(at, Fault::Full, || (APPENDS.work)(&mut Client::new(&folder)));
        let Err(error) = outcome else { return assert!(at > 6) };
        assert_eq!(error.kind(), ErrorKind::Io);
        assert_eq!([text_of(&folder, "a.csv"), text_of(&folder, "b.csv")], [BEFORE; 2]);
    }
}

#[test]
fn recovery_never_destroys_an_edit_that_was_made_after_the_crash() {
    const EDITED: &str = "id,name\n1,by hand\n2,two\n9,nine\n";
    let mut refusals = 0;
    for (scenario, file) in [(APPENDS, "a.csv"), (MIXED, "a.csv"), (MIXED, "b.csv")] {
        for at in 0.. {
            let (folder, mut disk) = disk_of(&start());
            let _ =
                disk.failing(at, Fault::TornDeath, || (scenario.work)(&mut Client::new(&folder)));
            fs::write(folder.path().join(file), EDITED).unwrap();
            if let Err(error) = Client::new(&folder).read("c") {
                assert!(error.message().contains(&format!("{file} was edited since")), "{error}");
                fs::remove_file(folder.path().join(".mooring/journal")).unwrap();
                Client::new(&folder).read("c").unwrap();
                refusals += 1;
            }
            assert_eq!(text_of(&folder, file), EDITED);
            if !disk.struck {
                break;
            }
        }
    }
    assert!(refusals > 0);
}
