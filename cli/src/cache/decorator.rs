//! Stands round the API: answers from storage where that is allowed, and otherwise asks and remembers.
//!
//! Trouble with storage is never an error here. It is a miss, and the fleet has the answer.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::bail;
use mbproxy_api::v1::*;
use prost::Message;

use super::storage::{Entry, Storage, Which};
use crate::fleet::{Api, Client};

const HOUR_MS: u64 = 60 * 60 * 1000;
const ROLLOUT: Ttl = Ttl { running_ms: Some(15_000), finished_ms: 4 * HOUR_MS };
const FILE_LIST: Ttl = Ttl { running_ms: Some(30_000), finished_ms: 4 * HOUR_MS };
const LOG: Ttl = Ttl { running_ms: None, finished_ms: HOUR_MS };
/// What can grow at any moment is always asked for, and is kept only for `--offline`.
const LIST: Ttl = Ttl { running_ms: Some(0), finished_ms: 0 };
const NAMES_MS: u64 = 5 * 60 * 1000;
/// Someone is waiting with a finger on the tab key.
const NAMES_PATIENCE: Duration = Duration::from_millis(700);
const CHECK_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
struct Ttl {
    /// `None` is not even stored.
    running_ms: Option<u64>,
    finished_ms: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NameKind {
    Node,
    Plc,
    Revision,
}

#[derive(Message)]
struct Names {
    #[prost(string, repeated, tag = "1")]
    names: Vec<String>,
}

pub(crate) struct Cached<A, S> {
    inner: A,
    storage: Option<S>,
    /// Stands for the fleet and the user, and begins every key.
    scope: String,
    is_offline: bool,
    now_ms: u64,
    has_changed: bool,
    /// For people, on how old an answer is.
    remarks: Vec<String>,
}

impl<A: Api, S: Storage> Cached<A, S> {
    pub(super) fn new(inner: A, storage: Option<S>, scope: String, is_offline: bool, now_ms: u64) -> Self {
        Self { inner, storage, scope, is_offline, now_ms, has_changed: false, remarks: Vec::new() }
    }

    /// Ends a command, and returns what people should be told of its answers.
    pub(crate) async fn close(mut self) -> Vec<String> {
        if self.has_changed {
            self.remove("", Which::Unsettled);
            // After a restore, a change takes a number that something here may still have.
            let [has_revisions, has_captures] =
                ["revision/", "capture/"].map(|prefix| !self.keys(prefix).is_empty());
            let check = async {
                _ = has_revisions && self.revisions(Page::default()).await.is_ok();
                _ = has_captures && self.captures(Page::default()).await.is_ok();
            };
            _ = tokio::time::timeout(CHECK_PATIENCE, check).await;
        }
        self.remarks
    }

    /// For shell completion: the names as last seen, asked for again if they are old and the fleet is quick.
    pub(crate) async fn names(&mut self, kind: NameKind) -> Vec<String> {
        let (key, now_ms) = (format!("names/{kind:?}"), self.now_ms);
        let mut names = match self.recall::<Names>(&key) {
            Some((known, entry, _)) if self.is_offline || is_younger(&entry, now_ms, NAMES_MS) => {
                return known.names;
            }
            known => known.map(|(known, ..)| known.names).unwrap_or_default(),
        };
        let ask = async {
            anyhow::Ok(match kind {
                NameKind::Node => node_names(&self.nodes().await?),
                NameKind::Plc => plc_names(&self.counters(Filter::default()).await?),
                NameKind::Revision => revision_names(&self.revisions(Page::default()).await?),
            })
        };
        if let Ok(Ok(fresh)) = tokio::time::timeout(NAMES_PATIENCE, ask).await {
            names = fresh;
        }
        // Also after a failure, so that not every key press waits for a fleet that is out of reach.
        self.remember_names(kind, names.clone());
        names
    }

    /// An answer about one rollout. Which one is the newest is not known without asking.
    async fn about<M: Message + Default>(
        &mut self,
        (revision, topic): (u64, &str),
        ttl: Ttl,
        facts_of: fn(&M) -> (Option<&Revision>, bool),
        ask: impl AsyncFnOnce(&mut A) -> anyhow::Result<M>,
    ) -> anyhow::Result<M> {
        let key = |number| format!("revision/{number}/{topic}");
        let number = self.resolve(revision, "newest");
        if let Some(answer) = self.answer(&key(number), ttl)? {
            return Ok(answer);
        }
        let answer = ask(&mut self.inner).await?;
        if let (Some(of), is_finished) = facts_of(&answer) {
            self.witness(of, (revision == 0).then_some("newest"));
            if is_finished {
                self.remove(&format!("revision/{}/", of.number), Which::Unsettled);
            }
            if is_finished || ttl.running_ms.is_some() {
                self.remember(&key(of.number), &answer, is_finished, None);
            }
        }
        Ok(answer)
    }

    async fn list<M: Message + Default>(
        &mut self,
        topic: &str,
        page: Page,
        ask: impl AsyncFnOnce(&mut A) -> anyhow::Result<M>,
    ) -> anyhow::Result<M> {
        let key = format!("list/{topic}/{}/{}", page.before, if page.limit == 0 { 100 } else { page.limit });
        if let Some(answer) = self.answer(&key, LIST)? {
            return Ok(answer);
        }
        let answer = ask(&mut self.inner).await?;
        self.remember(&key, &answer, false, None);
        Ok(answer)
    }

    /// A body and its label, which never change. `key_of` takes the label, since what was asked for may be "the newest".
    async fn body<M: Message + Default>(
        &mut self,
        key: &str,
        out: &mut dyn Write,
        fetch: impl AsyncFnOnce(&mut A, &mut dyn Write) -> anyhow::Result<M>,
        key_of: impl FnOnce(&mut Self, &M) -> String,
    ) -> anyhow::Result<M> {
        if let Some((label, entry, body)) = self.recall(key) {
            self.tell_age(&entry, false);
            out.write_all(&body)?;
            return Ok(label);
        }
        self.require_online("this is not in the cache")?;
        let mut tee = Tee { out, draft: self.storage.as_mut().and_then(|storage| storage.draft().ok()) };
        let label = fetch(&mut self.inner, &mut tee).await?;
        let key = key_of(self, &label);
        if let Some(draft) = tee.draft {
            self.remember(&key, &label, true, Some(draft));
        }
        Ok(label)
    }

    /// What storage has, if it may be given. Nothing means that the fleet must be asked, and can be.
    fn answer<M: Message + Default>(&mut self, key: &str, ttl: Ttl) -> anyhow::Result<Option<M>> {
        if let Some((answer, entry, _)) = self.recall(key) {
            let ttl_ms = if entry.is_settled { ttl.finished_ms } else { ttl.running_ms.unwrap_or(0) };
            if self.is_offline || is_younger(&entry, self.now_ms, ttl_ms) {
                self.tell_age(&entry, !entry.is_settled);
                return Ok(Some(answer));
            }
        }
        self.require_online("this is not in the cache").map(|()| None)
    }

    /// Offline, 0 stands for whichever revision had that `role` when the fleet was last asked.
    fn resolve(&mut self, revision: u64, role: &str) -> u64 {
        let known = (revision == 0 && self.is_offline).then(|| self.recall::<u64>(role)).flatten();
        known.map_or(revision, |(number, entry, _)| {
            self.remarks.push(format!("offline: revision {number} was the {role} {} ago", self.age(&entry)));
            number
        })
    }

    /// A restored fleet gives its numbers out again. If this is another revision than was known by its number, nothing
    /// that is known of the fleet holds.
    fn witness(&mut self, revision: &Revision, role: Option<&str>) {
        let key = format!("revision/{}/created", revision.number);
        if self.recall::<u64>(&key).is_some_and(|(known, ..)| known != revision.created_unix_ms) {
            self.remove("", Which::All);
        }
        self.remember(&key, &revision.created_unix_ms, true, None);
        role.into_iter().for_each(|role| self.remember(role, &revision.number, false, None));
    }

    /// Checks the revisions that something is known of against a list, newest first.
    fn witness_list<'a>(&mut self, page: Page, listed: impl Iterator<Item = &'a Revision> + Clone) {
        let known = self.keys("revision/");
        let known = known
            .iter()
            .filter_map(|key| key.split('/').nth(1)?.parse::<u64>().ok())
            .collect::<std::collections::BTreeSet<_>>();
        let newest = listed.clone().next().map_or(0, |newest| newest.number);
        if page.before == 0 && known.last() > Some(&newest) {
            self.remove("revision/", Which::All);
        }
        listed
            .filter(|revision| known.contains(&revision.number))
            .for_each(|revision| self.witness(revision, None));
        if page.before == 0 {
            self.remember("newest", &newest, false, None);
        }
    }

    fn require_online(&self, what: &str) -> anyhow::Result<()> {
        if self.is_offline {
            bail!("{what}, and --offline keeps mbctl from asking the fleet")
        } else {
            Ok(())
        }
    }

    fn tell_age(&mut self, entry: &Entry, may_have_changed: bool) {
        if self.is_offline {
            self.remarks.push(format!("offline: this answer is {} old", self.age(entry)));
        } else if may_have_changed {
            self.remarks.push(format!(
                "this answer is {} old, and the rollout may have moved on; --no-cache asks again",
                self.age(entry)
            ));
        }
    }

    fn age(&self, entry: &Entry) -> String {
        crate::output::rough(self.now_ms.saturating_sub(entry.stored_ms))
    }

    fn remember_names(&mut self, kind: NameKind, names: Vec<String>) {
        self.remember(&format!("names/{kind:?}"), &Names { names }, false, None);
    }

    fn recall<M: Message + Default>(&mut self, key: &str) -> Option<(M, Entry, Vec<u8>)> {
        let (entry, body) =
            self.storage.as_mut()?.get(&format!("{}/{key}", self.scope), self.now_ms).ok()??;
        Some((M::decode(entry.value.as_slice()).ok()?, entry, body))
    }

    fn remember(&mut self, key: &str, value: &impl Message, is_settled: bool, body: Option<S::Draft>) {
        if let Some(storage) = self.storage.as_mut().filter(|_| !self.is_offline) {
            let entry = Entry { value: value.encode_to_vec(), stored_ms: self.now_ms, is_settled };
            _ = storage.put(&format!("{}/{key}", self.scope), &entry, body);
        }
    }

    fn keys(&mut self, prefix: &str) -> Vec<String> {
        let keys =
            self.storage.as_mut().and_then(|storage| storage.keys(&format!("{}/{prefix}", self.scope)).ok());
        keys.into_iter().flatten().filter_map(|key| Some(key.split_once('/')?.1.to_owned())).collect()
    }

    fn remove(&mut self, prefix: &str, which: Which) {
        _ = self.storage.as_mut().map(|storage| storage.remove(&format!("{}/{prefix}", self.scope), which));
    }
}

impl<A: Api, S: Storage> Api for Cached<A, S> {
    async fn live(&mut self) -> anyhow::Result<&mut Client> {
        self.require_online("this is never answered from the cache")?;
        self.inner.live().await
    }

    /// It drops before as well as after, in case this process does not live to see the end.
    async fn changing(&mut self) -> anyhow::Result<&mut Client> {
        self.require_online("this needs the fleet")?;
        self.remove("revision/", Which::Unsettled);
        let client = self.inner.changing().await?;
        self.has_changed = true;
        Ok(client)
    }

    async fn nodes(&mut self) -> anyhow::Result<ListNodesResponse> {
        self.require_online("the state of nodes is never answered from the cache")?;
        self.inner.nodes().await.inspect(|listed| self.remember_names(NameKind::Node, node_names(listed)))
    }

    async fn counters(&mut self, filter: Filter) -> anyhow::Result<CountersSample> {
        self.require_online("live counters are never answered from the cache")?;
        let (is_of_all, sample) = (filter == Filter::default(), self.inner.counters(filter).await?);
        if is_of_all {
            self.remember_names(NameKind::Plc, plc_names(&sample));
        }
        Ok(sample)
    }

    async fn revisions(&mut self, page: Page) -> anyhow::Result<ListRevisionsResponse> {
        let listed = self.list("revisions", page, async |inner| inner.revisions(page).await).await?;
        if !self.is_offline {
            self.witness_list(page, listed.revisions.iter());
            self.remember("head", &listed.head, false, None);
            if page.before == 0 {
                self.remember_names(NameKind::Revision, revision_names(&listed));
            }
        }
        Ok(listed)
    }

    async fn rollouts(&mut self, page: Page) -> anyhow::Result<ListRolloutsResponse> {
        let listed = self.list("rollouts", page, async |inner| inner.rollouts(page).await).await?;
        if !self.is_offline {
            self.witness_list(page, listed.rollouts.iter().filter_map(|rollout| rollout.revision.as_ref()));
        }
        Ok(listed)
    }

    async fn captures(&mut self, page: Page) -> anyhow::Result<ListCapturesResponse> {
        let listed = self.list("captures", page, async |inner| inner.captures(page).await).await?;
        let known = if self.is_offline { Vec::new() } else { self.keys("capture/") };
        for capture in &listed.captures {
            let prefix = format!("capture/{}/", capture.number);
            if known.iter().any(|key| key.starts_with(&prefix))
                && !known.contains(&format!("{prefix}{}", capture.started_unix_ms))
            {
                self.remove(&prefix, Which::All);
            }
        }
        Ok(listed)
    }

    async fn rollout(&mut self, revision: u64, node: &str) -> anyhow::Result<GetRolloutResponse> {
        self.about((revision, &format!("steps/{node}")), ROLLOUT, facts_of_rollout, async |inner| {
            inner.rollout(revision, node).await
        })
        .await
    }

    async fn log(&mut self, revision: u64) -> anyhow::Result<GetRolloutResponse> {
        self.about((revision, "log"), LOG, facts_of_rollout, async |inner| inner.log(revision).await).await
    }

    async fn files(&mut self, revision: u64) -> anyhow::Result<ListRolloutFilesResponse> {
        let facts_of: fn(&ListRolloutFilesResponse) -> (Option<&Revision>, bool) =
            |files| (files.revision.as_ref(), files.finished);
        self.about((revision, "files"), FILE_LIST, facts_of, async |inner| inner.files(revision).await).await
    }

    async fn text(&mut self, revision: u64, out: &mut dyn Write) -> anyhow::Result<Revision> {
        let (key, number) = (|number| format!("revision/{number}/text"), self.resolve(revision, "head"));
        let key_of = |cache: &mut Self, of: &Revision| {
            (cache.witness(of, (revision == 0).then_some("head")), key(of.number)).1
        };
        self.body(&key(number), out, async |inner, out| inner.text(revision, out).await, key_of).await
    }

    async fn file(&mut self, revision: u64, name: &str, out: &mut dyn Write) -> anyhow::Result<Revision> {
        let (key, number) =
            (|number| format!("revision/{number}/file/{name}"), self.resolve(revision, "newest"));
        let key_of = |cache: &mut Self, of: &Revision| {
            (cache.witness(of, (revision == 0).then_some("newest")), key(of.number)).1
        };
        self.body(&key(number), out, async |inner, out| inner.file(revision, name, out).await, key_of).await
    }

    /// Its key ends in its start, by which a list shows whether the number has been given out again.
    async fn capture(&mut self, number: u64, out: &mut dyn Write) -> anyhow::Result<Capture> {
        let prefix = format!("capture/{number}/");
        let key = self.keys(&prefix).pop().unwrap_or_default();
        let key_of = |_: &mut Self, capture: &Capture| format!("{prefix}{}", capture.started_unix_ms);
        self.body(&key, out, async |inner, out| inner.capture(number, out).await, key_of).await
    }
}

/// An entry from the future, by a clock that has since been put back, has no age to trust.
fn is_younger(entry: &Entry, now_ms: u64, ttl_ms: u64) -> bool {
    // Another process may have stored it since this one began.
    const SLACK_MS: u64 = 5000;
    ttl_ms > 0 && entry.stored_ms <= now_ms + SLACK_MS && now_ms.saturating_sub(entry.stored_ms) < ttl_ms
}

fn facts_of_rollout(status: &GetRolloutResponse) -> (Option<&Revision>, bool) {
    let rollout = status.rollout.as_ref();
    let state = rollout.map(Rollout::state);
    let is_finished =
        matches!(state, Some(RolloutState::Succeeded | RolloutState::RolledBack | RolloutState::Failed));
    (rollout.and_then(|rollout| rollout.revision.as_ref()), is_finished)
}

fn node_names(listed: &ListNodesResponse) -> Vec<String> {
    listed.nodes.iter().map(|node| node.name.clone()).collect()
}

fn plc_names(sample: &CountersSample) -> Vec<String> {
    std::collections::BTreeSet::from_iter(sample.plcs.iter().map(|plc| plc.plc.clone())).into_iter().collect()
}

fn revision_names(listed: &ListRevisionsResponse) -> Vec<String> {
    listed.revisions.iter().map(|revision| revision.number.to_string()).collect()
}

/// Writes to the command, and to a draft for as long as that works.
struct Tee<'a, D> {
    out: &'a mut dyn Write,
    draft: Option<D>,
}

impl<D: Write> Write for Tee<'_, D> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.draft.take_if(|draft| draft.write_all(bytes).is_err());
        self.out.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
