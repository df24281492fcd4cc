//! Completes or undoes a commit that was cut short. It can itself be cut short and run again.
//!
//! Someone may have edited the files between the crash and now, so each is compared with what the
//! journal expects before it is cut or replaced.

use std::fs;

use mooring_core::{Error, ErrorKind, Level, Result, log};

use crate::disk::{self, Output};
use crate::error::{Doing, if_present, later_version};
use crate::folder::Folder;
use crate::journal::{self, Deed, Digest, HEADER, Journal, Mark, Step};

/// How far one step got.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    NotBegun,
    /// Part of an append is there.
    Partial,
    Done,
    /// An append is there, and someone has added more.
    BuiltOn,
    /// The file is neither as the commit found it nor as it left it.
    Edited,
}

/// The caller holds the commit lock.
pub(crate) fn recover(folder: &Folder) -> Result<()> {
    let bytes = if_present(fs::read(&folder.journal)).doing("read", &folder.journal)?;
    let (mark, steps) = match journal::decode(bytes.as_deref().unwrap_or_default()) {
        Journal::Later(version) => return Err(later_version(&folder.journal, version)),
        Journal::Torn => return settle(folder, Mark::new()),
        Journal::Whole(_, steps) if steps.is_empty() => return Ok(()),
        Journal::Whole(mark, steps) => (mark, steps),
    };
    let found =
        steps.iter().enumerate().map(|(at, step)| Ok((step, progress(folder, mark, at, step)?)));
    let found = found.collect::<Result<Vec<_>>>()?;
    let can_complete = found.iter().all(|(step, progress)| match step.deed {
        Deed::Append(_) => matches!(progress, Progress::Done | Progress::BuiltOn),
        Deed::Put | Deed::Remove => *progress != Progress::Edited,
    });
    let can_undo = found.iter().all(|(step, progress)| match step.deed {
        Deed::Append(_) => !matches!(progress, Progress::BuiltOn | Progress::Edited),
        Deed::Put | Deed::Remove => *progress != Progress::Done,
    });
    let outcome = if can_complete {
        complete(folder, mark, &found)?;
        "completed"
    } else if can_undo {
        undo(folder, mark, &steps)?;
        "undone"
    } else {
        return Err(edited_since(folder, &found));
    };
    discard_staged(folder, mark, &steps);
    log(Level::Warn, &format!("an interrupted commit in {} was {outcome}", folder.root.display()));
    Ok(())
}

fn progress(folder: &Folder, mark: Mark, at: usize, step: &Step<'_>) -> Result<Progress> {
    let staged = folder.staged(mark, at);
    let is_staged = staged.try_exists().doing("examine", &staged)?;
    if matches!((step.deed, is_staged), (Deed::Put, false) | (Deed::Remove, true)) {
        return Ok(Progress::Done);
    }
    let path = folder.path(step.file)?;
    folder.check_inside(&path)?;
    let content = if_present(fs::read(&path)).doing("read", &path)?;
    let Deed::Append(bytes) = step.deed else {
        if content.as_deref().map(Digest::of) == step.before {
            return Ok(Progress::NotBegun);
        }
        // A rename changes two folders, and only one of them may have reached the disk.
        let renamed = content == if_present(fs::read(&staged)).doing("read", &staged)?;
        return Ok(if renamed { Progress::Done } else { Progress::Edited });
    };
    let tail = content.as_deref().zip(step.before).and_then(|(content, before)| {
        let (old, tail) = content.split_at_checked(usize::try_from(before.length).ok()?)?;
        (Digest::of(old) == before).then_some(tail)
    });
    // After a power cut, a file may have its new length but zeros where the data never arrived.
    let ours =
        |tail: &[u8]| tail.iter().zip(bytes).all(|(found, byte)| found == byte || *found == 0);
    Ok(match tail {
        Some(tail) if tail == bytes => Progress::Done,
        Some([]) => Progress::NotBegun,
        Some(tail) if tail.starts_with(bytes) => Progress::BuiltOn,
        Some(tail) if tail.len() <= bytes.len() && ours(tail) => Progress::Partial,
        _ => Progress::Edited,
    })
}

fn complete(folder: &Folder, mark: Mark, found: &[(&Step<'_>, Progress)]) -> Result<()> {
    // A process that was killed leaves writes that can be read but are not yet durable.
    Output::append(&folder.journal)?.sync()?;
    for (step, _) in found.iter().filter(|(step, _)| matches!(step.deed, Deed::Append(_))) {
        Output::append(&folder.path(step.file)?)?.sync()?;
    }
    for (at, (step, progress)) in found.iter().enumerate() {
        let (path, staged) = (folder.path(step.file)?, folder.staged(mark, at));
        match (step.deed, progress) {
            (Deed::Put, Progress::NotBegun) => disk::rename(&staged, &path)?,
            (Deed::Remove, Progress::NotBegun) => disk::rename(&path, &staged)?,
            _ => {}
        }
    }
    disk::sync_folder(&folder.root)?;
    disk::sync_folder(&folder.hidden)?;
    settle(folder, mark)
}

/// Takes back the appends among a commit's first `steps`. No rename has been made.
pub(crate) fn undo(folder: &Folder, mark: Mark, steps: &[Step<'_>]) -> Result<()> {
    for (at, step) in steps.iter().enumerate() {
        let (Deed::Append(_), Some(before)) = (step.deed, step.before) else { continue };
        let progress = progress(folder, mark, at, step)?;
        if matches!(progress, Progress::BuiltOn | Progress::Edited) {
            return Err(edited_since(folder, &[(step, progress)]));
        }
        let path = folder.path(step.file)?;
        let file = Output::overwrite(&path)?;
        file.truncate(before.length)?;
        file.sync()?;
    }
    settle(folder, mark)
}

fn edited_since(folder: &Folder, found: &[(&Step<'_>, Progress)]) -> Error {
    let files = found.iter().map(|(step, progress)| {
        let state = match progress {
            Progress::NotBegun => "has none of it",
            Progress::Partial => "ends in a part of it",
            Progress::Done => "has it",
            Progress::BuiltOn => "has it, and was added to since",
            Progress::Edited => "was edited since",
        };
        format!("{} {state}", step.file)
    });
    let message = format!(
        "a commit was interrupted, and can be neither completed nor undone without losing later \
         edits: {}. Check these files, then delete {} to go on with them as they are",
        files.collect::<Vec<_>>().join("; "),
        folder.journal.display()
    );
    Error::new(ErrorKind::InvalidData, message)
}

/// Marks the journal as having nothing to do.
pub(crate) fn settle(folder: &Folder, mark: Mark) -> Result<()> {
    let mut journal = Output::overwrite(&folder.journal)?;
    journal.write(&journal::encode(mark, &[]))?;
    journal.truncate(HEADER as u64)?;
    journal.sync()
}

/// Only once the journal is settled, since recovery reads progress from the staged files. What
/// cannot be removed now is swept by a later commit.
pub(crate) fn discard_staged(folder: &Folder, mark: Mark, steps: &[Step<'_>]) {
    for (at, step) in steps.iter().enumerate() {
        let staged = folder.staged(mark, at);
        if !matches!(step.deed, Deed::Append(_)) && staged.exists() {
            let _ = disk::remove(&staged);
        }
    }
}
