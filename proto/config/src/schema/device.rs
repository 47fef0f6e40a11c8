//! The keys that say where a PLC's device is.

use super::section::Section;
use crate::endpoint::MODBUS_PORT;
use crate::report::Findings;
use crate::{Device, Parity, Serial, Target};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Transport {
    Tcp,
    RtuOverTcp,
    Rtu,
}

pub(super) const TRANSPORTS: &[(&str, Transport)] =
    &[("Tcp", Transport::Tcp), ("RtuOverTcp", Transport::RtuOverTcp), ("Rtu", Transport::Rtu)];
pub(super) const PARITIES: &[(&str, Parity)] =
    &[("None", Parity::None), ("Even", Parity::Even), ("Odd", Parity::Odd)];

/// Returns the device, with the offset of its `Host` or `Path`.
pub(super) fn read(plc: Section<'_>, findings: &mut Findings) -> Option<(Device, usize)> {
    let transport = plc.get("Transport").map_or(Some(Transport::Tcp), |f| f.choice(TRANSPORTS, findings))?;
    if transport == Transport::Rtu {
        for field in ["Host", "Port"].into_iter().filter_map(|key| plc.get(key)) {
            findings.warning(
                field.at(),
                format!("{} is ignored, as Transport is Rtu", field.key()),
                "remove it",
            );
        }
        let serial =
            plc.require_like("Serial", r#"{ "Path": "/dev/ttyUSB0", "BaudRate": 9600 }"#, findings)?;
        return read_serial(Section::open(serial, findings)?, findings);
    }
    if let Some(serial) = plc.get("Serial") {
        let fix = r#"set "Transport": "Rtu" for a serial port of this machine, or remove Serial"#;
        findings.error(serial.at(), "Serial is given, but Transport is not Rtu", fix);
        return None;
    }
    const FIX: &str =
        r#"write a name, or an address with no leading zeros such as "192.0.2.10"; the port goes in Port"#;
    let port = plc.get("Port").map_or(Some(MODBUS_PORT), |field| field.integer(findings));
    let field = plc.require_like("Host", r#""192.0.2.10""#, findings)?;
    let address = Target { host: field.parsed(Target::parse_host, FIX, findings)?, port: port? };
    Some((
        if transport == Transport::Tcp { Device::Tcp(address) } else { Device::RtuOverTcp(address) },
        field.at(),
    ))
}

/// The defaults are those of the serial-line specification.
fn read_serial(section: Section<'_>, findings: &mut Findings) -> Option<(Device, usize)> {
    let baud_rate = section.integer("BaudRate", findings).unwrap_or(19_200);
    let parity = section.choice("Parity", PARITIES, findings).unwrap_or(Parity::Even);
    let stop_bits =
        section.integer("StopBits", findings).unwrap_or(if parity == Parity::None { 2 } else { 1 });
    if let Some(field) = section.get("DataBits").filter(|field| field.whole_number() != Some(8)) {
        field.reject::<()>(
            ": RTU sends whole bytes",
            "write 8; 7 is for Modbus ASCII, which is not served",
            findings,
        );
    }
    let field = section.require("Path", findings)?;
    let path = field.text(findings)?.trim().to_owned();
    Some((Device::Rtu(Serial { path, baud_rate, parity, stop_bits }), field.at()))
}
