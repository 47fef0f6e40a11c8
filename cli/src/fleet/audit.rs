//! `mbctl audit`.

use mbproxy_api::v1::{AuditEntry, ListAuditEntriesRequest};
use serde_json::json;

use super::PageArgs;
use super::connection::{Connection, Stub};
use crate::output::{Format, or_nothing, table, timestamp};

pub(super) async fn run(connection: &mut Connection, page: PageArgs, format: Format) -> anyhow::Result<()> {
    let entries = connection
        .call(ListAuditEntriesRequest { page: Some(page.into()) }, Stub::list_audit_entries)
        .await?
        .entries;
    let listed = entries.iter().map(|AuditEntry { number, at_unix_ms, actor, action, detail }| {
        json!({"number": number, "at": timestamp(*at_unix_ms), "actor": actor, "action": action, "detail": detail})
    });
    let row = |entry: AuditEntry| {
        [
            entry.number.to_string(),
            or_nothing(timestamp(entry.at_unix_ms)),
            entry.actor,
            entry.action,
            entry.detail,
        ]
    };
    format.print(&json!({"entries": Vec::from_iter(listed)}), |_| {
        table(["NUMBER", "TIME", "WHO", "ACTION", "DETAIL"], entries.into_iter().map(row))
    })?;
    Ok(())
}
