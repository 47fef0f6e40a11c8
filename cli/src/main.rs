//! `mbctl`, the operator's tool. Each command has a module of its own.

mod config_file;
mod demo;
mod fleet;
mod import;
mod modbus;
mod output;
mod sim;
mod validate;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::fleet::ContextArgs;
use crate::output::Format;

const EXAMPLES: &str = "Examples:
  mbctl demo                     a whole fleet on this machine, to try things on
  mbctl diff -f fleet.json       what an apply would change
  mbctl apply -f fleet.json      roll it out, one node first
  mbctl top                      live counters";

/// The operator's tool for mbproxy.
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
struct Cli {
    #[command(flatten)]
    context: ContextArgs,

    /// How results are written to standard output
    #[arg(short, long, global = true, value_name = "FORMAT", default_value = "table", display_order = 1000)]
    output: Format,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Sim(sim::Args),
    Read(modbus::read::Args),
    Write(modbus::write::Args),
    Validate(validate::Args),
    Import(import::Args),
    /// Print the JSON Schema of the config, for editors
    #[command(after_help = "Example:\n  mbctl schema > mbproxy.schema.json")]
    Schema,
    #[command(flatten)]
    Fleet(fleet::Command),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  mbctl completions bash > /etc/bash_completion.d/mbctl")]
    Completions {
        shell: Shell,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Cli { context, output, command } = Cli::parse();
    // As with diff(1), 1 means that there are differences.
    let failure = if matches!(command, Command::Fleet(fleet::Command::Diff(_))) { 2 } else { 1 };
    let outcome = match command {
        Command::Demo(args) => demo::run(args).await,
        Command::Sim(args) => sim::run(args, output).await,
        Command::Read(args) => modbus::read::run(args, output).await,
        Command::Write(args) => modbus::write::run(args, output).await,
        Command::Validate(args) => validate::run(&args, output),
        Command::Import(args) => import::run(&args),
        Command::Schema => print(mbproxy_config::json_schema().as_bytes()),
        Command::Fleet(command) => fleet::run(command, context, output).await,
        Command::Completions { shell } => completions(shell),
    };
    outcome.unwrap_or_else(|error| {
        output::remark(format_args!("error: {error:#}"));
        ExitCode::from(failure)
    })
}

fn completions(shell: Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "mbctl", &mut script);
    print(&script)
}

fn print(bytes: &[u8]) -> anyhow::Result<ExitCode> {
    output::print_bytes(bytes)?;
    Ok(ExitCode::SUCCESS)
}
