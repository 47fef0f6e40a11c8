//! `mbctl revision`: the configs that have been applied.

use mbproxy_api::v1::{ListRevisionsResponse, Revision};
use mbproxy_config::Source;
use serde_json::{Value, json};

use super::{Api, PageArgs};
use crate::output::{self, Format, or_nothing, table, timestamp};

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:\n  mbctl revision list\n  mbctl revision show 7 > fleet.json")]
pub(crate) enum Command {
    /// List revisions, newest first; a star marks the head
    List(PageArgs),
    /// Print a revision exactly as it was written
    Show {
        /// Its number [default: the head]
        #[arg(value_parser = clap::value_parser!(u64).range(1..))]
        revision: Option<u64>,
    },
}

pub(super) async fn run(api: &mut impl Api, command: Command, format: Format) -> anyhow::Result<()> {
    match command {
        Command::List(page) => {
            let ListRevisionsResponse { revisions, head } = api.revisions(page.into()).await?;
            let row = |revision: &Revision| {
                let number = format!("{}{}", revision.number, if revision.number == head { "*" } else { "" });
                [
                    number,
                    or_nothing(timestamp(revision.created_unix_ms)),
                    revision.author.clone(),
                    revision.message.clone(),
                ]
            };
            let value = json!({"head": head, "revisions": Vec::from_iter(revisions.iter().map(as_json))});
            format.print(&value, |_| {
                table(["REVISION", "CREATED", "AUTHOR", "MESSAGE"], revisions.iter().map(row))
            })?
        }
        Command::Show { revision } => {
            let mut contents = Vec::new();
            let revision = api.text(revision.unwrap_or(0), &mut contents).await?;
            if format == Format::Table {
                output::print_bytes(&contents)?
            } else {
                let mut value = as_json(&revision);
                value["text"] = Source::from_bytes("the revision".to_owned(), &contents)?.text().into();
                format.print(&value, |_| "")?
            }
        }
    };
    Ok(())
}

fn as_json(revision: &Revision) -> Value {
    let Revision { number, base, author, message, created_unix_ms } = revision;
    json!({"number": number, "base": base, "author": author, "message": message, "createdAt": timestamp(*created_unix_ms)})
}
