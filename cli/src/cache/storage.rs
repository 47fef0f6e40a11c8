//! Where answers are kept. Nothing here knows what they mean.

use std::io::Write;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) value: Vec<u8>,
    pub(crate) stored_ms: u64,
    /// Whether it is about something that will not change any more.
    pub(crate) is_settled: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Which {
    All,
    Unsettled,
}

/// An entry may have a body. Whatever is missing or damaged reads as absent, and others may be at work meanwhile.
pub(crate) trait Storage {
    /// Takes a body while it arrives. One that is dropped leaves nothing behind.
    type Draft: Write;

    /// Returns the entry and its body, which is empty if it has none. That counts as a use.
    fn get(&mut self, key: &str, now_ms: u64) -> anyhow::Result<Option<(Entry, Vec<u8>)>>;

    fn draft(&mut self) -> anyhow::Result<Self::Draft>;

    fn put(&mut self, key: &str, entry: &Entry, body: Option<Self::Draft>) -> anyhow::Result<()>;

    /// Of the entries whose keys begin with `prefix`.
    fn keys(&mut self, prefix: &str) -> anyhow::Result<Vec<String>>;

    fn remove(&mut self, prefix: &str, which: Which) -> anyhow::Result<()>;
}
