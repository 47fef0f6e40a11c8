//! Lets any replica serve any call. Each posts its nodes to the database for the others, and passes
//! flushes, taps and captures on by NOTIFY. On SQLite there is one replica, and none of this runs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use dashmap::DashMap;
use mbproxy_api::v1::{Feed, FlushResult, Report, WatchCommand};
use mbproxy_api::{milliseconds, now_unix_ms};
use mbproxy_config::Target;
use prost::Message;
use tokio::sync::{Mutex, Notify, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use crate::fleet::{Fleet, bounded};
use crate::live::{AWAITED_FOR, NodeRecord};
use crate::nodes::FLUSH_TIMEOUT;
use crate::store::{self, Engine, StoreError};

const POST_INTERVAL: Duration = Duration::from_secs(1);
const MIN_POST_INTERVAL: Duration = Duration::from_millis(200);
/// A bulletin older than this is from a replica that has gone.
const MAX_BULLETIN_AGE_MS: u64 = 5000;
/// How long a node that has left stays in the bulletin, so that every replica hears of it.
const FAREWELL: Duration = Duration::from_secs(30);
/// Every replica hears itself once a second, so a silence this long is a dead connection.
const MAX_SILENCE: Duration = Duration::from_secs(10);
const MAX_READ_GAP: Duration = Duration::from_secs(3);
const MAX_QUEUED_SIGNALS: usize = 32_768;
const MAX_QUEUED_FEEDS: usize = 256;

pub(crate) struct Relay {
    id: u64,
    is_shared: bool,
    advertised: Vec<Target>,
    /// What each other replica advertises.
    others: DashMap<u64, Vec<Target>>,
    signals: mpsc::Sender<Signal>,
    unsent_signals: Mutex<mpsc::Receiver<Signal>>,
    read_again: Notify,
    /// When the present unbroken run of reads of the bulletins began, and its latest read.
    reading: watch::Sender<(Instant, Instant)>,
    flushes: DashMap<u64, oneshot::Sender<FlushResult>>,
}

/// Replicas of two releases run side by side during an upgrade, so the fields of these only grow.
#[derive(Message)]
struct Bulletin {
    #[prost(string, repeated, tag = "1")]
    advertised: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    nodes: Vec<Sighting>,
}

#[derive(Message)]
struct Sighting {
    #[prost(message, required, tag = "1")]
    record: NodeRecord,
    /// An age, and not a time, so that the replicas' clocks need not agree on it.
    #[prost(uint64, tag = "2")]
    silent_for_ms: u64,
    #[prost(message, optional, tag = "3")]
    report: Option<Report>,
}

/// With nothing set, it only shows that the connection is alive.
#[derive(Message)]
struct Signal {
    #[prost(bool, tag = "1")]
    has_store_changed: bool,
    #[prost(bool, tag = "2")]
    has_news_of_nodes: bool,
    #[prost(message, optional, tag = "3")]
    flush: Option<Flush>,
    #[prost(message, optional, tag = "4")]
    flushed: Option<FlushResult>,
    /// The node that a watch is for, or that a feed is from.
    #[prost(string, tag = "5")]
    node: String,
    #[prost(message, optional, tag = "6")]
    watch: Option<WatchCommand>,
    #[prost(message, optional, tag = "7")]
    feed: Option<Feed>,
}

#[derive(Message)]
struct Flush {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(string, tag = "2")]
    node: String,
    #[prost(string, tag = "3")]
    plc: String,
}

impl Relay {
    pub(crate) fn new(engine: Engine, advertised: Vec<Target>) -> Self {
        let (signals, unsent) = mpsc::channel(MAX_QUEUED_SIGNALS);
        Self {
            id: fastrand::u64(1..1 << 62),
            is_shared: engine == Engine::Postgres,
            advertised,
            others: DashMap::new(),
            signals,
            unsent_signals: Mutex::new(unsent),
            read_again: Notify::new(),
            reading: watch::Sender::new((Instant::now(), Instant::now())),
            flushes: DashMap::new(),
        }
    }

    pub(crate) fn advertised(&self) -> &[Target] {
        &self.advertised
    }

    /// Where the fleet can be reached: this replica first, and then every other that is up.
    pub(crate) fn endpoints(&self) -> Vec<Target> {
        let others = self.others.iter().flat_map(|other| other.value().clone());
        distinct(self.advertised.iter().cloned().chain(others))
    }

    /// Whether the database has been out of reach too recently for the other replicas to have been heard.
    pub(crate) fn was_lately_blind(&self, now: Instant) -> bool {
        let (began, latest) = *self.reading.borrow();
        self.is_shared && (now > latest + MAX_READ_GAP || now < began + AWAITED_FOR)
    }

    pub(crate) fn announce_change(&self) {
        self.signal(Signal { has_store_changed: true, ..Signal::default() });
    }

    /// Asks whichever replica holds the node.
    pub(crate) async fn flush(&self, node: &str, plc: &str) -> Option<FlushResult> {
        if !self.is_shared {
            return None;
        }
        let (id, (sender, answer)) = (fastrand::u64(..), oneshot::channel());
        self.flushes.insert(id, sender);
        self.signal(Signal {
            flush: Some(Flush { id, node: node.to_owned(), plc: plc.to_owned() }),
            ..Signal::default()
        });
        timeout(FLUSH_TIMEOUT, answer).await.ok()?.ok()
    }

    pub(crate) fn watch(&self, node: &str, command: WatchCommand) {
        self.signal(Signal { node: node.to_owned(), watch: Some(command), ..Signal::default() });
    }

    /// For whichever replica runs the watch. Feeds are dropped sooner than let other signals wait long.
    pub(crate) fn pass_on(&self, node: &str, feed: Feed) {
        if self.signals.capacity() + MAX_QUEUED_FEEDS > MAX_QUEUED_SIGNALS {
            self.signal(Signal { node: node.to_owned(), feed: Some(feed), ..Signal::default() });
        }
    }

    fn signal(&self, signal: Signal) {
        if self.is_shared {
            _ = self.signals.try_send(signal);
        }
    }
}

pub(crate) fn distinct(endpoints: impl IntoIterator<Item = Target>) -> Vec<Target> {
    endpoints.into_iter().fold(Vec::new(), |mut kept, endpoint| {
        kept.extend((!kept.contains(&endpoint)).then_some(endpoint));
        kept
    })
}

pub(crate) fn start(fleet: &Arc<Fleet>) {
    if fleet.relay.is_shared {
        tokio::spawn(post_bulletins(Arc::clone(fleet)));
        tokio::spawn(read_bulletins(Arc::clone(fleet)));
        tokio::spawn(send_signals(Arc::clone(fleet)));
        tokio::spawn(hear_signals(Arc::clone(fleet)));
    }
}

async fn post_bulletins(fleet: Arc<Fleet>) {
    let Fleet { relay, live, store, .. } = &*fleet;
    let mut has_news_of_nodes = true;
    loop {
        let nodes = live
            .our_nodes()
            .into_iter()
            .filter(|node| node.session.is_some() || node.heard_at.elapsed() < FAREWELL);
        let nodes = nodes.map(|node| Sighting {
            silent_for_ms: milliseconds(node.heard_at.elapsed()),
            report: live.reports(&node.record.name).map(|reports| Report::clone(&reports.latest)),
            record: NodeRecord::clone(&node.record),
        });
        let bulletin = Bulletin {
            advertised: relay.advertised.iter().map(Target::to_string).collect(),
            nodes: nodes.collect(),
        };
        let posted = bounded(async {
            let mut tx = store.write().await?;
            tx.post_bulletin(relay.id, now_unix_ms(), &bulletin.encode_to_vec()).await?;
            tx.commit().await
        });
        if posted.await.is_ok() {
            relay.signal(Signal { has_news_of_nodes, ..Signal::default() });
        }
        relay.flushes.retain(|_, asker| !asker.is_closed());
        sleep(MIN_POST_INTERVAL).await;
        has_news_of_nodes = timeout(POST_INTERVAL - MIN_POST_INTERVAL, live.news.notified()).await.is_ok();
    }
}

async fn read_bulletins(fleet: Arc<Fleet>) {
    let Fleet { relay, live, store, .. } = &*fleet;
    let mut last_read: HashMap<u64, u64> = HashMap::new();
    loop {
        let since_ms = now_unix_ms().saturating_sub(MAX_BULLETIN_AGE_MS);
        if let Ok(rows) = bounded(async { store.read().await?.bulletins(relay.id, since_ms).await }).await {
            let (now, earlier) = (Instant::now(), last_read);
            last_read = rows.iter().map(|(id, posted_at, _)| (*id, *posted_at)).collect();
            relay.reading.send_modify(|(began, latest)| {
                (*began, *latest) = (if now > *latest + MAX_READ_GAP { now } else { *began }, now)
            });
            relay.others.retain(|id, _| last_read.contains_key(id));
            for (id, _, bytes) in rows.iter().filter(|(id, posted_at, _)| earlier.get(id) != Some(posted_at))
            {
                let Ok(bulletin) = Bulletin::decode(bytes.as_slice()) else { continue };
                relay
                    .others
                    .insert(*id, bulletin.advertised.iter().filter_map(|text| text.parse().ok()).collect());
                for Sighting { record, silent_for_ms, report } in bulletin.nodes {
                    live.merge(
                        now,
                        now.checked_sub(Duration::from_millis(silent_for_ms)).unwrap_or(now),
                        record,
                        report,
                    );
                }
            }
        }
        _ = timeout(POST_INTERVAL / 2, relay.read_again.notified()).await;
    }
}

async fn send_signals(fleet: Arc<Fleet>) {
    let (mut unsent, mut batch) = (fleet.relay.unsent_signals.lock().await, Vec::new());
    while unsent.recv_many(&mut batch, MAX_QUEUED_SIGNALS).await > 0 {
        // A lost signal is made up for by a poll, or shows as a flush that was not answered.
        _ = bounded(async {
            let mut tx = fleet.store.write().await?;
            for signal in &batch {
                tx.notify(&STANDARD.encode(signal.encode_to_vec())).await?;
            }
            tx.commit().await
        })
        .await;
        batch.clear();
    }
}

async fn hear_signals(fleet: Arc<Fleet>) {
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
        let Signal { has_store_changed, has_news_of_nodes, flush, flushed, node, watch, feed } =
            Signal::decode(bytes.as_slice()).unwrap_or_default();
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
                fleet.relay.signal(Signal { flushed, ..Signal::default() });
            });
        }
    }
}
