//! Keeps room on the disk for the fleet's database, so that a full disk stops history and not config pushes.

use std::path::{Path, PathBuf};

use fs4::FileExt;
use mbproxy_service::private;

/// Segments are not written into this much of a disk.
const FLOOR_BYTES: u64 = 256 << 20;
/// The largest config, once in the database's log and once in the database, and some to spare.
const RESERVE_BYTES: u64 = 40 << 20;

/// The bytes that are free, and `wanted` cut down to an eighth of a small disk.
fn measure(folder: &Path, wanted: u64) -> Option<(u64, u64)> {
    let disk = fs4::statvfs(folder).ok().filter(|disk| disk.total_space() > 0)?;
    Some((disk.available_space(), wanted.min(disk.total_space() / 8)))
}

pub(crate) fn has_room(folder: &Path, bytes: u64) -> bool {
    measure(folder, FLOOR_BYTES).is_none_or(|(free, floor)| free > floor + bytes)
}

/// A file that only takes up space, for the day when something else fills the disk.
pub struct Reserve {
    folder: PathBuf,
}

impl Reserve {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned() }
    }

    /// Gives the space up if the disk is nearly full, and takes it again once there is plenty.
    pub fn adjust(&self) {
        let path = self.folder.join("reserve");
        let Some((free, size)) = measure(&self.folder, RESERVE_BYTES) else { return };
        if free < size && std::fs::remove_file(&path).is_ok() {
            tracing::error!(
                "the disk is full; the space that was kept for the fleet's database is now in use"
            );
        } else if path.metadata().ok().is_none_or(|file| file.len() < size)
            && has_room(&self.folder, 2 * size)
        {
            _ = private::open(&path).and_then(|file| file.allocate(size));
        }
    }
}
