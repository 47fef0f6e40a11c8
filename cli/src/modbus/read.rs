//! `mbctl read`: one read of registers or bits.

use std::process::ExitCode;

use anyhow::bail;
use mbproxy_config::limits::{MAX_READ_BITS, MAX_READ_REGISTERS};
use serde::Serialize;
use tokio_modbus::{Request, Response};

use super::{Destination, Failure};
use crate::output::{Format, table};

/// Read registers or bits once
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  mbctl read 127.0.0.1:5020 1072
  mbctl read 192.0.2.10 V2000 --count 4 --table input -o json")]
pub(crate) struct Args {
    #[command(flatten)]
    destination: Destination,

    /// How many to read
    #[arg(short, long, default_value_t = 1)]
    count: usize,

    /// What to read
    #[arg(short, long, default_value = "holding")]
    table: Table,
}

#[derive(Debug, Clone, Copy, Serialize, clap::ValueEnum)]
#[serde(rename_all = "camelCase")]
enum Table {
    /// Holding registers (function 3)
    Holding,
    /// Input registers (function 4)
    Input,
    /// Coils (function 1)
    Coils,
    /// Discrete inputs (function 2)
    Discrete,
}

#[derive(Serialize)]
struct Reading {
    unit: u8,
    table: Table,
    address: u16,
    values: Vec<u16>,
}

pub(crate) async fn run(args: Args, format: Format) -> anyhow::Result<ExitCode> {
    let Destination { address, unit, .. } = args.destination;
    let (request, most): (fn(u16, u16) -> Request<'static>, u16) = match args.table {
        Table::Holding => (Request::ReadHoldingRegisters, MAX_READ_REGISTERS),
        Table::Input => (Request::ReadInputRegisters, MAX_READ_REGISTERS),
        Table::Coils => (Request::ReadCoils, MAX_READ_BITS),
        Table::Discrete => (Request::ReadDiscreteInputs, MAX_READ_BITS),
    };
    let count = args.destination.check_count(args.count, most)?;
    let values = match args.destination.call(request(address, count)).await {
        Ok(Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words))
            if words.len() == args.count =>
        {
            words
        }
        Ok(Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits))
            if bits.len() == args.count.next_multiple_of(8) =>
        {
            bits.into_iter().take(args.count).map(u16::from).collect()
        }
        Ok(_) => bail!("the reply does not hold the {count} that were asked for"),
        Err(Failure::Refused(error) | Failure::Unknown(error)) => return Err(error),
    };
    format.print(&Reading { unit, table: args.table, address, values }, |reading| {
        let rows = (u32::from(address)..).zip(&reading.values);
        table(
            ["ADDRESS", "VALUE", "HEX"],
            rows.map(|(at, value)| [at.to_string(), value.to_string(), format!("{value:#06x}")]),
        )
    })?;
    Ok(ExitCode::SUCCESS)
}
