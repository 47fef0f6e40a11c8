//! The keys of a PLC's access rules.

use std::collections::BTreeSet;

use super::field::Field;
use super::section::Section;
use super::tags::read_span;
use crate::access::includes;
use crate::report::Findings;
use crate::{Access, Clients, Reach, Rule, UnitId, parse_network};

pub(super) fn read(plc: Section<'_>, findings: &mut Findings) -> Access {
    let mut rules: Vec<(Clients, Rule)> = Vec::new();
    for field in plc.list("Access", findings) {
        let Some((clients, rule)) = read_rule(field, findings) else { continue };
        let first = rules.iter().position(|(earlier, _)| includes(earlier, &clients));
        if let Some(first) = first.filter(|&first| rules[first].0 != clients) {
            findings.warning(
                field.at(),
                format!("this rule never applies, as rule {} names its clients first", first + 1),
                "put the narrower rule first",
            );
        }
        rules.push((clients, rule));
    }
    Access::new(rules)
}

fn read_rule(field: Field<'_>, findings: &mut Findings) -> Option<(Clients, Rule)> {
    const FIX: &str = r#"write an address or a network, such as "192.0.2.7" or "192.0.2.0/24""#;
    let section = Section::open(field, findings)?;
    let clients =
        read_set(section, "Clients", findings, |f, findings| f.parsed(parse_network, FIX, findings));
    let rule = Rule {
        units: read_set(section, "Units", findings, |f, findings| f.integer(findings).map(UnitId)),
        functions: read_set(section, "Functions", findings, Field::integer),
        read: read_reach(section, "Read", findings).filter(|reach| *reach != Reach::All),
        write: read_reach(section, "Write", findings),
        priority: section.integer("Priority", findings).unwrap_or(0),
    };
    if let Some(field) = section.get("Clients").filter(|field| field.is_empty_list()) {
        let fix = "list them, or leave Clients out for everyone";
        findings.error(field.at(), "Clients is empty, so the rule is for nobody", fix);
    }
    (clients != Some(BTreeSet::new())).then_some((clients, rule))
}

fn read_set<'a, T: Ord>(
    section: Section<'a>,
    key: &'static str,
    findings: &mut Findings,
    read: impl Fn(Field<'a>, &mut Findings) -> Option<T>,
) -> Option<BTreeSet<T>> {
    section.get(key)?;
    Some(section.list(key, findings).filter_map(|field| read(field, findings)).collect())
}

fn read_reach(section: Section<'_>, key: &'static str, findings: &mut Findings) -> Option<Reach> {
    let field = section.get(key)?;
    if field.is_word("All") {
        return Some(Reach::All);
    }
    if !field.is_list() {
        return field.reject(
            "",
            r#"write "All", or ranges such as [{ "Address": 0, "Count": 10 }]"#,
            findings,
        );
    }
    let ranges = section.list(key, findings);
    Some(Reach::of(ranges.filter_map(|field| read_span(Section::open(field, findings)?, findings))))
}
