//! What one replica's tasks share, and how its view keeps up with the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mbproxy_config::Target;
use tokio::sync::{Mutex, MutexGuard, Notify, watch};

use crate::history::History;
use crate::identity::Authority;
use crate::live::Live;
use crate::relay::Relay;
use crate::store::{self, Store, StoreError, Tx};
use crate::traffic::Watches;
use crate::view::View;

/// Notifications make a replica prompt. This makes it right even if they are lost.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Bounds work on a database that freezes half way.
const MAX_STORE_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct Fleet {
    pub(crate) store: Store,
    pub(crate) authority: Authority,
    pub(crate) live: Live,
    pub(crate) relay: Relay,
    pub(crate) history: History,
    pub(crate) watches: Watches,
    view: watch::Sender<Arc<View>>,
    /// When the last look at the store began that found the view current.
    checked_at: watch::Sender<Instant>,
    look_again: Notify,
    reloading: Mutex<()>,
    /// Changes queue here, and not in the database, where each would hold a connection.
    changing: Mutex<()>,
}

/// A transaction that no other change runs beside, and the view of the store just before it.
pub(crate) struct Change<'a> {
    pub(crate) tx: Tx,
    pub(crate) view: Arc<View>,
    fleet: &'a Fleet,
    _turn: MutexGuard<'a, ()>,
}

impl Fleet {
    pub(crate) async fn load(
        store: Store,
        authority: Authority,
        history: History,
        advertised: Vec<Target>,
    ) -> store::Result<Arc<Self>> {
        let records = store.read().await?.node_records().await?;
        let fleet = Self {
            live: Live::new(Instant::now(), records),
            relay: Relay::new(store.engine(), advertised),
            store,
            authority,
            history,
            watches: Watches::default(),
            view: watch::Sender::default(),
            checked_at: watch::Sender::new(Instant::now()),
            look_again: Notify::new(),
            reloading: Mutex::new(()),
            changing: Mutex::new(()),
        };
        fleet.current_view().await?;
        Ok(Arc::new(fleet))
    }

    /// The view as it was last loaded, which is there even while the database is not.
    pub(crate) fn view(&self) -> Arc<View> {
        Arc::clone(&self.view.borrow())
    }

    pub(crate) fn watch_view(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    /// A view with every change that any replica had committed when this was called.
    pub(crate) async fn current_view(&self) -> store::Result<Arc<View>> {
        let began = Instant::now();
        let generation = self.store.generation().await?;
        if self.view().generation < generation {
            let _turn = self.reloading.lock().await;
            if self.view().generation < generation {
                bounded(async {
                    let mut tx = self.store.read().await?;
                    let (generation, _) = tx.state().await?;
                    self.reload(&mut tx, generation).await
                })
                .await?;
            }
        }
        self.checked_at.send_modify(|at| *at = began.max(*at));
        Ok(self.view())
    }

    /// Waits until the view has been found current, sharing one look among all who wait.
    pub(crate) async fn await_check(&self) {
        let now = Instant::now();
        self.look_again();
        _ = self.checked_at.subscribe().wait_for(|at| *at >= now).await;
    }

    pub(crate) fn is_store_down(&self) -> bool {
        self.checked_at.borrow().elapsed() > 5 * POLL_INTERVAL
    }

    pub(crate) fn look_again(&self) {
        self.look_again.notify_one();
    }

    pub(crate) async fn change(&self) -> store::Result<Change<'_>> {
        let turn = self.changing.lock().await;
        self.history.adjust_reserve();
        let (mut tx, generation) = self.store.change().await?;
        if self.view().generation < generation {
            self.reload(&mut tx, generation).await?;
        }
        Ok(Change { tx, view: self.view(), fleet: self, _turn: turn })
    }

    pub(crate) async fn follow_store(self: Arc<Self>) {
        let mut was_up = true;
        loop {
            _ = tokio::time::timeout(POLL_INTERVAL, self.look_again.notified()).await;
            match (self.current_view().await, was_up) {
                (Ok(_), false) => tracing::info!("the database is back"),
                (Err(error), true) => {
                    tracing::error!("{error}; proxies keep serving, but nothing can change")
                }
                _ => continue,
            }
            was_up = !was_up;
        }
    }

    async fn reload(&self, tx: &mut Tx, generation: u64) -> store::Result<()> {
        let loaded = Arc::new(self.view().reload(tx, generation).await?);
        self.view.send_if_modified(|view| {
            let is_newer = view.generation < generation;
            if is_newer {
                *view = loaded;
            }
            is_newer
        });
        Ok(())
    }
}

impl Change<'_> {
    pub(crate) async fn commit(self) -> store::Result<()> {
        self.tx.commit().await?;
        self.fleet.relay.announce_change();
        // The change stands whether or not this look succeeds, and the next one will.
        _ = self.fleet.current_view().await;
        Ok(())
    }
}

/// For background work, which has no caller to give it a deadline.
pub(crate) async fn bounded<T>(work: impl Future<Output = store::Result<T>>) -> store::Result<T> {
    tokio::time::timeout(MAX_STORE_WAIT, work).await.unwrap_or(Err(StoreError::Silent))
}
