//! What one replica tells the others at once, by NOTIFY.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use mbproxy_api::v1::{Feed, FlushResult, WatchCommand};
use prost::Message;
use tokio::time::{sleep, timeout};

use super::{MAX_QUEUED_NOTIFICATIONS, POST_INTERVAL};
use crate::fleet::{Fleet, bounded};
use crate::store::{self, StoreError};

/// Every replica hears itself once a second, so a silence this long is a dead connection.
const MAX_SILENCE: Duration = Duration::from_secs(10);

/// With nothing set, it only shows that the connection is alive.
#[derive(Message)]
pub(super) struct Notification {
    #[prost(bool, tag = "1")]
    pub(super) has_store_changed: bool,
    #[prost(bool, tag = "2")]
    pub(super) has_news_of_nodes: bool,
    #[prost(message, optional, tag = "3")]
    pub(super) flush: Option<Flush>,
    #[prost(message, optional, tag = "4")]
    pub(super) flushed: Option<FlushResult>,
    /// The node that a watch is for, or that a feed is from.
    #[prost(string, tag = "5")]
    pub(super) node: String,
    #[prost(message, optional, tag = "6")]
    pub(super) watch: Option<WatchCommand>,
    #[prost(message, optional, tag = "7")]
    pub(super) feed: Option<Feed>,
}

#[derive(Message)]
pub(super) struct Flush {
    #[prost(uint64, tag = "1")]
    pub(super) id: u64,
    #[prost(string, tag = "2")]
    pub(super) node: String,
    #[prost(string, tag = "3")]
    pub(super) plc: String,
}

pub(super) async fn send(fleet: Arc<Fleet>) {
    let (mut unsent, mut batch) = (fleet.relay.unsent_notifications.lock().await, Vec::new());
    while unsent.recv_many(&mut batch, MAX_QUEUED_NOTIFICATIONS).await > 0 {
        // A lost notification is made up for by a poll, or shows as a flush that was not answered.
        _ = bounded(async {
            let mut tx = fleet.store.write().await?;
            for notification in &batch {
                tx.notify(&STANDARD.encode(notification.encode_to_vec())).await?;
            }
            tx.commit().await
        })
        .await;
        batch.clear();
    }
}

pub(super) async fn hear(fleet: Arc<Fleet>) {
    loop {
        if let Err(error) = listen(&fleet).await {
            tracing::debug!("not hearing the other replicas: {error}");
        }
        sleep(POST_INTERVAL).await;
    }
}

async fn listen(fleet: &Arc<Fleet>) -> store::Result<()> {
    let mut listener = timeout(MAX_SILENCE, fleet.store.listen()).await.map_err(|_| StoreError::Silent)??;
    loop {
        let notification = timeout(MAX_SILENCE, listener.recv()).await.map_err(|_| StoreError::Silent)??;
        let bytes = STANDARD.decode(notification.payload()).unwrap_or_default();
        let Notification { has_store_changed, has_news_of_nodes, flush, flushed, node, watch, feed } =
            Notification::decode(bytes.as_slice()).unwrap_or_default();
        if has_store_changed {
            fleet.look_again();
        }
        if has_news_of_nodes {
            fleet.relay.read_again.notify_one();
        }
        if let Some((command, session)) =
            watch.and_then(|command| Some((command, fleet.live.node(&node)?.session?)))
        {
            session.watch(command);
        }
        feed.into_iter().for_each(|feed| _ = fleet.watches.deliver(&node, feed));
        if let Some(result) = flushed
            && let Some((_, asker)) = fleet.relay.flushes.remove(&result.id)
        {
            _ = asker.send(result);
        }
        if let Some(Flush { id, node, plc }) = flush
            && let Some(session) = fleet.live.node(&node).and_then(|node| node.session)
        {
            let fleet = Arc::clone(fleet);
            tokio::spawn(async move {
                let flushed = session.flush(plc).await.map(|result| FlushResult { id, ..result });
                fleet.relay.notify(Notification { flushed, ..Notification::default() });
            });
        }
    }
}
