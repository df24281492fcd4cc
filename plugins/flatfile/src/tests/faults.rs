//! A disk that fails where a test says, and remembers what a power cut would have left.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::disk::Change;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    /// That one change fails.
    Once,
    /// A write stores half its bytes and finds the disk full.
    Full,
    /// That change and all later ones fail: the process has died.
    Death,
    /// The process dies in the middle of a write.
    TornDeath,
}

/// The files of a folder, by their paths within it.
pub(super) type Image = BTreeMap<PathBuf, Vec<u8>>;

/// A file apart from its name.
#[derive(Default)]
struct Node {
    synced: Vec<u8>,
    /// What it held when it lost its last name.
    last: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Disk {
    root: PathBuf,
    plan: Option<(usize, Fault)>,
    changes: usize,
    pub(super) struck: bool,
    nodes: Vec<Node>,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
}

thread_local!(static DISK: RefCell<Option<Disk>> = const { RefCell::new(None) });

pub(crate) fn intercept(change: Change<'_>, path: &Path) -> io::Result<()> {
    DISK.with_borrow_mut(|disk| disk.as_mut().map_or(Ok(()), |disk| disk.change(&change, path)))
}

impl Disk {
    /// Writes `image` to `root`, as if it had been there for long.
    pub(super) fn holding(root: &Path, image: &Image) -> Self {
        let mut disk = Self { root: root.into(), ..Self::default() };
        for (name, bytes) in image {
            let path = root.join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, bytes).unwrap();
            let node = disk.node(&path);
            node.synced.clone_from(bytes);
        }
        disk.synced_names = disk.names.clone();
        disk
    }

    /// Runs `work`, with `fault` at the change that has this number.
    pub(super) fn failing<T>(&mut self, at: usize, fault: Fault, work: impl FnOnce() -> T) -> T {
        (self.plan, self.changes, self.struck) = (Some((at, fault)), 0, false);
        DISK.set(Some(std::mem::take(self)));
        let outcome = work();
        *self = DISK.take().unwrap();
        outcome
    }

    fn node(&mut self, path: &Path) -> &mut Node {
        let at = *self.names.entry(path.into()).or_insert(self.nodes.len());
        self.nodes.resize_with(self.nodes.len().max(at + 1), Node::default);
        &mut self.nodes[at]
    }

    fn unlink(&mut self, path: &Path) {
        if let Some(at) = self.names.remove(path) {
            self.nodes[at].last = fs::read(path).unwrap();
        }
    }

    fn change(&mut self, change: &Change<'_>, path: &Path) -> io::Result<()> {
        let (at, fault) = self.plan.unwrap();
        self.changes += 1;
        if self.struck && matches!(fault, Fault::Death | Fault::TornDeath) {
            return Err(io::Error::other("dead"));
        }
        if self.changes == at + 1 {
            self.struck = true;
            if let (Change::Write(file, bytes), Fault::Full | Fault::TornDeath) = (change, fault) {
                (&mut &**file).write_all(&bytes[..bytes.len() / 2])?;
            }
            return Err(io::ErrorKind::StorageFull.into());
        }
        match change {
            Change::Create => drop(self.node(path)),
            Change::Sync if path.is_dir() => {
                let inside = |name: &PathBuf| name.parent() == Some(path);
                self.synced_names.retain(|name, _| !inside(name));
                self.synced_names.extend(self.names.clone().into_iter().filter(|(n, _)| inside(n)));
            }
            Change::Sync => self.node(path).synced = fs::read(path)?,
            Change::Rename(to) => {
                self.unlink(to);
                let node = self.names.remove(path).unwrap();
                self.names.insert(to.into(), node);
            }
            Change::Remove => self.unlink(path),
            Change::Write(..) | Change::Truncate => {}
        }
        Ok(())
    }

    /// Every state that a power cut could leave now: each file with or without what was not synced,
    /// under the names as they are or as they were synced.
    pub(super) fn after_power_cut(&self) -> Vec<Image> {
        let mut images = Vec::new();
        for names in [&self.names, &self.synced_names] {
            let mut these = vec![Image::new()];
            for (path, at) in names {
                let name = path.strip_prefix(&self.root).unwrap();
                let now = self.names.iter().find(|(_, node)| *node == at);
                let Node { synced, last } = &self.nodes[*at];
                let mut states =
                    vec![synced.clone(), now.map_or(last.clone(), |(p, _)| fs::read(p).unwrap())];
                states.dedup();
                let with = |image: &Image, bytes: &Vec<u8>| {
                    image.clone().into_iter().chain([(name.into(), bytes.clone())]).collect()
                };
                these = these.iter().flat_map(|i| states.iter().map(|s| with(i, s))).collect();
            }
            images.extend(these);
        }
        images.sort();
        images.dedup();
        images
    }
}
