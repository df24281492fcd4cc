//! What a transfer tells its caller, while it runs and afterwards.

/// How far a transfer has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress<'a> {
    pub(super) class: &'a str,
    pub(super) rows: u64,
    pub(super) fraction: Option<f64>,
}

impl<'a> Progress<'a> {
    /// `done` and `total` are in any one unit.
    pub(super) fn new(class: &'a str, rows: u64, done: u64, total: Option<u64>) -> Self {
        let fraction = total.map(|total| (done as f64 / total.max(1) as f64).min(1.0));
        Self { class, rows, fraction }
    }

    /// The class at hand. A link table goes by its association, such as `Playlist.tracks`.
    pub fn class(&self) -> &str {
        self.class
    }

    /// The rows of that class that were read so far.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The share of that class that is done, from 0 to 1, if its size is known.
    pub fn fraction(&self) -> Option<f64> {
        self.fraction
    }
}

type Watch<'a> = Box<dyn FnMut(Progress<'_>) + 'a>;

/// The caller's view of the progress, if it wants one.
#[derive(Default)]
pub(super) struct Watcher<'a>(pub(super) Option<Watch<'a>>);

impl Watcher<'_> {
    pub(super) fn show(&mut self, progress: Progress<'_>) {
        self.0.iter_mut().for_each(|watch| watch(progress));
    }
}

/// What a transfer did.
#[derive(Clone, Debug, Default)]
#[must_use = "its notes say what was left out"]
pub struct Report {
    pub(super) classes: Vec<(String, u64)>,
    pub(super) notes: Vec<String>,
    pub(super) kept: u64,
    pub(super) updated: u64,
    pub(super) rejected: u64,
    pub(super) differences: u64,
}

impl Report {
    /// The rows that were inserted, or compared.
    pub fn rows(&self) -> u64 {
        self.classes.iter().map(|(_, rows)| rows).sum()
    }

    /// The same for each class and link table, in the order in which they were taken.
    pub fn classes(&self) -> impl ExactSizeIterator<Item = (&str, u64)> {
        self.classes.iter().map(|(class, rows)| (class.as_str(), *rows))
    }

    /// The rows that a resumed copy or an upsert found already stored as they should be.
    pub fn kept(&self) -> u64 {
        self.kept
    }

    /// The rows that an upsert changed.
    pub fn updated(&self) -> u64 {
        self.updated
    }

    /// The rows that a load set aside, or a transform dropped.
    pub fn rejected(&self) -> u64 {
        self.rejected
    }

    /// The differences that a verification found.
    pub fn differences(&self) -> u64 {
        self.differences
    }

    /// A sentence for each table, class or attribute that was left out. Show them to the user.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }
}
