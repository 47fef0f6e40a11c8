//! The frame of Modbus RTU: unit, PDU and CRC.

use crc::{CRC_16_MODBUS, Crc};
use mbproxy_config::UnitId;

use super::transactions::Signature;
use crate::frame::{EXCEPTION_FLAG, MAX_PDU_LEN};

pub(crate) const BROADCAST: UnitId = UnitId(0);
/// The unit and the CRC.
pub(super) const OVERHEAD: usize = 3;
pub(super) const MAX_FRAME_LEN: usize = MAX_PDU_LEN + OVERHEAD;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// The two bytes that end a frame.
pub(crate) fn checksum(bytes: &[u8]) -> [u8; 2] {
    CRC.checksum(bytes).to_le_bytes()
}

pub(super) fn is_frame(bytes: &[u8]) -> bool {
    (OVERHEAD + 1..=MAX_FRAME_LEN).contains(&bytes.len())
        && bytes.split_last_chunk().is_some_and(|(body, crc)| checksum(body) == *crc)
}

/// Whether `bytes` begin like a reply to `asked`, or an exception to it.
pub(super) fn begins_reply(asked: Signature, bytes: &[u8]) -> bool {
    matches!(*bytes, [unit, function, ..]
        if unit == asked.unit.0 && [asked.function, asked.function | EXCEPTION_FLAG].contains(&function))
}

/// The length of the reply that `bytes` begin, if the request or the function settles it.
pub(super) fn reply_len(asked: Signature, bytes: &[u8]) -> Option<usize> {
    let pdu_len = match *bytes.get(1..).filter(|_| begins_reply(asked, bytes))? {
        [function, ..] if function != asked.function => Some(2),
        _ if asked.reply_len.is_some() => asked.reply_len,
        [7, ..] => Some(2),
        [11, ..] => Some(5),
        [1..=4 | 12 | 17 | 20 | 21 | 23, count, ..] => Some(2 + usize::from(count)),
        [24, 0, count, ..] => Some(3 + usize::from(count)),
        _ => None,
    };
    pdu_len.map(|len| len + OVERHEAD)
}

/// Whether `frame`, all of it, has the unit, the function and the size of a reply to `asked`.
pub(super) fn fits(asked: Signature, frame: &[u8]) -> bool {
    begins_reply(asked, frame) && reply_len(asked, frame).is_none_or(|len| len == frame.len())
}
