//! The appsettings.json of the .NET mbproxy.

use crate::modbus_proxy::USE_LOG_FLAGS;
use crate::tree::{Fields, Node, Walker};
use crate::{ImportError, Messages};

/// Keys of a PLC or a tag that we have and the .NET service has not.
const OUR_KEYS: [&str; 12] = [
    "Version",
    "As",
    "WordOrder",
    "Table",
    "Nodes",
    "ListenAddress",
    "Transport",
    "Access",
    "CacheRanges",
    "RequestTimeoutMs",
    "UnitMap",
    "ReadOnly",
];

/// The tags of a config that was written for us must keep their meaning.
pub(crate) fn is_ours(document: &Node) -> bool {
    fn has_our_key(node: &Node) -> bool {
        match node {
            Node::Object(fields) => {
                OUR_KEYS.iter().any(|key| node.has_key(key))
                    || fields.iter().any(|(_, inner)| has_our_key(inner))
            }
            Node::List(items) => items.iter().any(has_our_key),
            _ => false,
        }
    }
    document.get("Mbproxy").is_some_and(has_our_key)
}

pub(crate) fn convert(top: &mut Walker<'_>, notes: &mut Messages) -> Result<Fields, ImportError> {
    let mut root = top.object("Mbproxy")?;
    let (mut cache, mut tags) = (root.object("Cache")?, root.object("BcdTags")?);
    let (mut connection, mut resilience) = (root.object("Connection")?, root.object("Resilience")?);
    let mut coalescing = resilience.object("ReadCoalescing")?;

    // There these are one setting for the whole service.
    let for_every_plc = [
        ("ConnectTimeoutMs", connection.take("BackendConnectTimeoutMs")),
        ("RequestTimeoutMs", connection.take("BackendRequestTimeoutMs")),
        ("CoalesceReads", coalescing.take("Enabled")),
    ];
    let mut plcs = Vec::new();
    for plc in root.objects("Plcs")? {
        let mut plc = convert_plc(plc, notes)?;
        plc.extend(for_every_plc.iter().filter_map(|(key, value)| Some((*key, value.as_ref()?.unquoted()))));
        plcs.push(Node::object(plc));
    }

    let mut fields = Vec::new();
    nest(&mut fields, "Cache", cache.copy(&["AllowLongTtl", "MaxEntriesPerPlc", "EvictionIntervalMs"]));
    nest(&mut fields, "BcdTags", convert_tags(&mut tags, "Global", notes)?);
    fields.push(("Plcs", Node::List(plcs)));

    root.decline("AdminPort", "start mbproxy with --admin ADDR:PORT", notes);
    connection.decline("GracefulShutdownTimeoutMs", "a stop waits for the requests in hand", notes);
    coalescing.decline("MaxParties", "any number of clients share a read", notes);
    ["Serilog", "Logging"].into_iter().for_each(|key| top.decline(key, USE_LOG_FLAGS, notes));
    [cache, tags, connection, coalescing, resilience, root]
        .into_iter()
        .for_each(|walker| walker.finish(notes));
    Ok(fields)
}

fn convert_plc(mut plc: Walker<'_>, notes: &mut Messages) -> Result<Fields, ImportError> {
    let mut text =
        |key| plc.take(key).and_then(Node::as_scalar).map(|text| (key, Node::Text(text.to_owned())));
    let mut fields: Fields = [text("Name"), text("Host")].into_iter().flatten().collect();
    fields.extend(plc.copy(&["Port", "ListenPort", "DefaultCacheTtlMs"]));

    let mut tags = plc.object("BcdTags")?;
    let mut changes = convert_tags(&mut tags, "Add", notes)?;
    changes.extend(tags.take("Remove").map(|removed| match removed {
        Node::List(addresses) => ("Remove", Node::List(addresses.iter().map(Node::unquoted).collect())),
        other => ("Remove", other.clone()),
    }));
    nest(&mut fields, "BcdTags", changes);
    [tags, plc].into_iter().for_each(|walker| walker.finish(notes));
    Ok(fields)
}

fn convert_tags(
    tags: &mut Walker<'_>,
    key: &'static str,
    notes: &mut Messages,
) -> Result<Fields, ImportError> {
    let convert = |mut tag: Walker<'_>| {
        let mut fields = Fields::from_iter(tag.take("Name").map(|name| ("Name", name.clone())));
        fields.extend(tag.copy(&["Address", "Width", "CacheTtlMs"]));
        if fields.contains(&("Width", Node::number(32_u8))) {
            fields.push(("As", Node::Text("DecimalWords".to_owned())));
            notes.add(format!(
                "{} is set to DecimalWords, as the .NET mbproxy reads 32 bits",
                tag.path_of("As")
            ));
        }
        tag.finish(notes);
        Node::object(fields)
    };
    let converted: Vec<_> = tags.objects(key)?.into_iter().map(convert).collect();
    Ok(Fields::from_iter((!converted.is_empty()).then_some((key, Node::List(converted)))))
}

fn nest(fields: &mut Fields, key: &'static str, inner: Fields) {
    fields.extend((!inner.is_empty()).then(|| (key, Node::object(inner))));
}
