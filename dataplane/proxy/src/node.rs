//! A proxy in a fleet. It serves from its last good snapshot, whatever the control plane is doing.

mod connection;
mod feeds;
mod health;
mod identity;
mod state;

use std::path::Path;
use std::time::Duration;

use mbproxy_api::v1::fleet_message::Kind as Inbound;
use mbproxy_api::v1::node_message::Kind as Outbound;
use mbproxy_api::v1::{
    Assignment, ConfigState, Confirmation, FlushCommand, FlushResult, Hello, NodeMessage, Rejection, Report,
    Snapshot, Trial,
};
use mbproxy_api::{capabilities, milliseconds, now_unix_ms};
use mbproxy_config::Plc;
use mbproxy_service::private;
use mbproxy_service::signals::{Signal, Signals};
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};

use self::connection::Event;
use self::feeds::Feeds;
use self::health::Monitor;
use self::identity::Identity;
use self::state::{Provisional, State, StateFile};
use crate::args::Args;
use crate::status::{Detail, FleetStatus};
use crate::supervisor::Supervisor;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// No snapshot stays provisional for longer without word, whatever it says.
const MAX_PROVISIONAL: Duration = Duration::from_secs(3 * 24 * 60 * 60);

pub(crate) struct Node {
    identity: Identity,
    file: StateFile,
    state: State,
    /// The last snapshot that was refused. A restart forgets it, and so earns one more try.
    refused: Option<Rejection>,
    revert_at: Option<Instant>,
    /// When the running snapshot took over, or the process started.
    running_since: Instant,
    started_at: Instant,
    boot_id: u64,
    monitor: Monitor,
    feeds: Feeds,
    /// The node's name and the way to the control plane, while there is a stream.
    stream: Option<(String, mpsc::Sender<NodeMessage>)>,
    endpoint: Option<String>,
    _claim: std::fs::File,
}

impl Node {
    /// Returns the PLCs to start with.
    pub(crate) fn open(folder: &Path, args: &Args) -> anyhow::Result<(Self, Vec<Plc>)> {
        // A folder that is there is locked before anything in it is touched. A mistyped one is not made.
        let claim = folder.exists().then(|| private::claim_folder(folder)).transpose()?;
        let identity = Identity::find(folder, args.join.as_deref(), args.endpoint.clone())?;
        let claim = claim.map_or_else(|| private::claim_folder(folder), Ok)?;
        let file = StateFile::new(folder);
        let (mut state, now) = (file.load()?, Instant::now());
        let time_left = state.provisional.as_ref().map(|provisional| provisional.time_left(now_unix_ms()));
        if time_left.is_some_and(|left| left.is_zero()) {
            state.revert(true);
            // The file says the same, by its deadline.
            _ = file.draft(&state).and_then(private::Draft::commit);
        }
        let plcs = state.running().map(Snapshot::to_plcs).transpose()?.unwrap_or_default();
        let node = Self {
            identity,
            revert_at: time_left.filter(|_| state.provisional.is_some()).map(|left| now + left),
            file,
            state,
            refused: None,
            running_since: now,
            started_at: now,
            boot_id: fastrand::u64(..),
            monitor: Monitor::default(),
            feeds: Feeds::default(),
            stream: None,
            endpoint: None,
            _claim: claim,
        };
        Ok((node, plcs))
    }

    /// Follows the control plane until a signal says to stop, or a first join is refused.
    pub(crate) async fn run(
        mut self,
        supervisor: &mut Supervisor,
        signals: &mut Signals,
    ) -> anyhow::Result<()> {
        let (events, mut next_event) = mpsc::channel(1);
        tokio::spawn(connection::maintain(self.identity.clone(), events));
        let mut reports = interval(REPORT_INTERVAL);
        reports.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            supervisor.show_fleet(self.status());
            tokio::select! {
                signal = signals.next() => match signal {
                    Signal::Stop => return Ok(()),
                    Signal::Reload => tracing::info!("there is no file to reload, as the config comes from mbfleet"),
                },
                () = supervisor.retry_due() => supervisor.retry_listeners().await,
                () = sleep_until(self.revert_at.unwrap_or(self.started_at)), if self.revert_at.is_some() => self.revert(supervisor, true).await,
                _ = reports.tick() => self.report(supervisor, true).await,
                Some(event) = next_event.recv() => match event {
                    Event::Connected { node, endpoint, outbound } => self.greet(supervisor, node, endpoint, outbound).await,
                    Event::Message(message) => self.obey(supervisor, message).await,
                    Event::Disconnected => (self.stream, self.endpoint) = (None, None),
                    Event::Refused(error) => return Err(error),
                },
            }
        }
    }

    async fn greet(
        &mut self,
        supervisor: &Supervisor,
        node: String,
        endpoint: String,
        outbound: mpsc::Sender<NodeMessage>,
    ) {
        (self.stream, self.endpoint) = (Some((node.clone(), outbound)), Some(endpoint));
        let (version, config) = (env!("CARGO_PKG_VERSION").to_owned(), Some(self.config_state()));
        self.send(Outbound::Hello(Hello { node, version, capabilities: capabilities::all(), config }));
        self.report(supervisor, false).await;
    }

    async fn obey(&mut self, supervisor: &mut Supervisor, message: Inbound) {
        match message {
            Inbound::Assignment(Assignment { snapshot, confirm_within_ms }) => {
                let snapshot = snapshot.unwrap_or_default();
                let revision = snapshot.revision.clone();
                let outcome = self.assign(supervisor, snapshot, confirm_within_ms).await;
                self.refused = outcome.err().map(|error| Rejection {
                    revision,
                    reason: format!("{error:#}"),
                    reverted: false,
                });
                self.announce(supervisor).await;
            }
            Inbound::Confirmation(confirmation) if self.is_on_trial(&confirmation.revision_id) => {
                self.confirm(confirmation).await
            }
            Inbound::Reversion(reversion) if self.is_on_trial(&reversion.revision_id) => {
                self.revert(supervisor, false).await
            }
            Inbound::Confirmation(_) | Inbound::Reversion(_) => {}
            Inbound::Watch(command) => {
                if let Some((_, stream)) = &self.stream {
                    self.feeds.obey(supervisor, stream.downgrade(), command).await;
                }
            }
            Inbound::Flush(FlushCommand { id, plc }) => {
                let (plcs, entries) =
                    supervisor.flush(Some(plc.as_str()).filter(|name| !name.is_empty())).await;
                tracing::info!(plc, plcs, entries, "cache flushed");
                self.send(Outbound::FlushResult(FlushResult { id, plcs, entries }));
            }
        }
    }

    /// All or nothing. The new state is on disk, but not yet in place, before anything is swapped.
    async fn assign(
        &mut self,
        supervisor: &mut Supervisor,
        snapshot: Snapshot,
        confirm_within_ms: Option<u64>,
    ) -> anyhow::Result<()> {
        let (number, node) =
            (snapshot.revision.as_ref().map(|revision| revision.number), self.name().to_owned());
        let plcs = snapshot.to_plcs().inspect_err(|error| supervisor.reject(&error.to_string()))?;
        self.monitor.observe(&supervisor.observer().status(Detail::Counters).await, false);
        let within = confirm_within_ms.filter(|_| self.state.node == node).map(bounded);
        let trial = self.monitor.begin_trial(&supervisor.plcs(), &plcs);
        let state = match within {
            Some(within) => {
                let provisional = Provisional::new(snapshot, trial.clone(), now_unix_ms(), within);
                State {
                    node,
                    confirmed: self.state.confirmed.clone(),
                    provisional: Some(provisional),
                    reverted: None,
                }
            }
            None => State { node, confirmed: Some(snapshot), provisional: None, reverted: None },
        };
        let draft = self.file.draft_in_background(&state).await;
        let draft = draft
            .inspect_err(|error| supervisor.reject(&format!("the snapshot cannot be stored: {error}")))?;
        supervisor.apply(plcs).await?;
        StateFile::commit_in_background(draft).await;

        (self.state, self.running_since) = (state, Instant::now());
        self.revert_at = within.map(|within| self.running_since + within);
        self.monitor.restart(&supervisor.observer().status(Detail::Counters).await, &trial, true);
        tracing::info!(revision = number, provisional = within.is_some(), "running a new revision");
        Ok(())
    }

    async fn confirm(&mut self, confirmation: Confirmation) {
        let within = confirmation.confirm_within_ms.map(bounded);
        self.revert_at = within.map(|within| Instant::now() + within);
        self.state.confirm(now_unix_ms(), within);
        self.file.save_in_background(&self.state).await;
        if within.is_none() {
            self.send(Outbound::Config(self.config_state()));
        }
    }

    /// Goes back to the last confirmed snapshot. A port that has been taken meanwhile is retried.
    async fn revert(&mut self, supervisor: &mut Supervisor, is_overdue: bool) {
        let left = self.state.revert(is_overdue);
        (self.revert_at, self.running_since) = (None, Instant::now());
        match self.state.running().map(Snapshot::to_plcs) {
            Some(Ok(plcs)) => supervisor.impose(plcs).await,
            _ => tracing::error!("there is no snapshot to go back to"),
        }
        self.file.save_in_background(&self.state).await;
        self.monitor.restart(
            &supervisor.observer().status(Detail::Counters).await,
            &left.unwrap_or_default().trial,
            false,
        );
        self.announce(supervisor).await;
    }

    async fn announce(&mut self, supervisor: &Supervisor) {
        self.send(Outbound::Config(self.config_state()));
        self.report(supervisor, false).await;
    }

    /// The monitor needs every second, with a control plane or without.
    async fn report(&mut self, supervisor: &Supervisor, is_tick: bool) {
        let status = supervisor.observer().status(Detail::Counters).await;
        self.monitor.observe(&status, is_tick);
        if is_tick && self.state.provisional.is_none() {
            self.monitor.age();
        }
        // Reports give way to messages that must not be lost.
        if self.stream.as_ref().is_some_and(|(_, outbound)| outbound.capacity() > outbound.max_capacity() / 2)
        {
            let trial = self.state.provisional.as_ref().map(|provisional| Trial {
                revision_id: provisional.revision_id().to_owned(),
                elapsed_ms: milliseconds(self.running_since.elapsed()),
                plcs: self.monitor.trial_so_far(&provisional.trial, self.running_since.elapsed()),
            });
            let uptime_ms = milliseconds(self.started_at.elapsed());
            self.send(Outbound::Report(Report {
                boot_id: self.boot_id,
                uptime_ms,
                plcs: self.monitor.reports(&status),
                trial,
            }));
        }
    }

    /// A stream that is too full is ended, and the next one's Hello says all that matters.
    fn send(&mut self, kind: Outbound) {
        self.stream.take_if(|(_, outbound)| outbound.try_send(NodeMessage { kind: Some(kind) }).is_err());
    }

    fn name(&self) -> &str {
        self.stream.as_ref().map_or(&self.state.node, |(name, _)| name)
    }

    fn is_on_trial(&self, revision_id: &str) -> bool {
        self.state.provisional.as_ref().is_some_and(|provisional| provisional.revision_id() == revision_id)
    }

    /// A snapshot that was given to another name is served, but is no revision of this node's.
    fn config_state(&self) -> ConfigState {
        let own = Some(&self.state).filter(|state| state.node == self.name());
        ConfigState {
            running: own.and_then(State::running).and_then(|snapshot| snapshot.revision.clone()),
            provisional: own.is_some_and(|state| state.provisional.is_some()),
            rejection: self.refused.clone().or_else(|| own?.reverted.clone()),
        }
    }

    fn status(&self) -> FleetStatus {
        let ConfigState { running, provisional, .. } = self.config_state();
        FleetStatus {
            node: self.name().to_owned(),
            endpoint: self.endpoint.clone(),
            revision: running.map(|running| running.number),
            provisional,
        }
    }
}

fn bounded(within_ms: u64) -> Duration {
    Duration::from_millis(within_ms).min(MAX_PROVISIONAL)
}
