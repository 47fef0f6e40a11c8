//! Has the archive merge and remove old segments, and minds the disk's reserve.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mbproxy_api::now_unix_ms;
use tokio::time::sleep;

use crate::fleet::Fleet;

const UPKEEP_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) async fn keep_up(fleet: Arc<Fleet>) {
    let (history, mut was_well) = (&fleet.history, true);
    loop {
        history.adjust_reserve();
        let retention = history.retention;
        let kept = history.write(move |archive| archive.keep_up(now_unix_ms(), retention)).await;
        match (std::mem::replace(&mut was_well, kept.is_ok()), kept) {
            (_, Ok(bytes)) => history.bytes_kept.store(bytes, Relaxed),
            (true, Err(error)) => {
                tracing::warn!("old history cannot be merged or removed: {}", error.message())
            }
            (false, Err(_)) => {}
        }
        sleep(UPKEEP_INTERVAL).await;
    }
}
