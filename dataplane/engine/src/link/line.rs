//! A serial line, as Modbus RTU uses it: one request at a time, frames that end in a CRC, and silences.
//!
//! Adapters and converters deliver bytes in bursts, so a pause does not end a frame; its expected length
//! and its CRC do. And with no transaction id, a late reply looks like the next request's. So the line
//! rests after a timeout, and a unit that still owes a reply is heard out before it is believed.

use std::time::{Duration, Instant};

use crc::{CRC_16_MODBUS, Crc};
use mbproxy_config::UnitId;

use super::session::Heard;
use super::transactions::{Flight, Signature};
use crate::frame::{EXCEPTION_FLAG, MAX_PDU_LEN};
use crate::operation::Scope;

pub(crate) const BROADCAST: UnitId = UnitId(0);
/// The unit and the CRC.
const OVERHEAD: usize = 3;
const MAX_FRAME_LEN: usize = MAX_PDU_LEN + OVERHEAD;
/// What the specification puts in place of 3.5 characters above 19,200 baud.
const MIN_SILENCE: Duration = Duration::from_micros(1750);
/// Longer than the pause between two bursts of a USB adapter, which is 16 ms by default.
const MIN_SETTLING: Duration = Duration::from_millis(50);
/// A UART may hold back as many characters as its FIFO has room for.
const FIFO_CHARACTERS: u32 = 16;
/// The time that devices get to act on a broadcast.
const TURNAROUND: Duration = Duration::from_millis(200);
const MAX_HEARING_OUT: Duration = Duration::from_millis(250);

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// It outlives a link, since a device knows nothing of the port or the converter being opened again.
pub(super) struct Line {
    character: Duration,
    /// What has come since the last request or frame.
    buffer: Vec<u8>,
    received: u64,
    last_byte_at: Instant,
    /// When the buffer must be looked at again if nothing more comes.
    look_at: Option<Instant>,
    silent_until: Instant,
    /// The unit whose reply may still come, and until when the line waits for it.
    resting: Option<(UnitId, Instant)>,
    debts: Vec<Debt>,
}

/// Requests that a unit has been sent, and has not answered.
struct Debt {
    unit: UnitId,
    replies: u8,
    has_write: bool,
}

impl Line {
    pub(super) fn new(now: Instant, character: Duration) -> Self {
        let (buffer, debts) = Default::default();
        Self {
            character,
            buffer,
            received: 0,
            last_byte_at: now,
            look_at: None,
            silent_until: now,
            resting: None,
            debts,
        }
    }

    /// An adapter or a converter may still hold bytes from before it was opened.
    pub(super) fn open(&mut self, now: Instant) {
        (self.buffer, self.received, self.look_at) = Default::default();
        self.silent_until = self.silent_until.max(now + self.settling());
    }

    pub(super) fn received(&self) -> u64 {
        self.received
    }

    pub(super) fn holds_bytes(&self) -> bool {
        !self.buffer.is_empty()
    }

    pub(super) fn look_at(&self) -> Option<Instant> {
        self.look_at
    }

    /// No request may leave before this.
    pub(super) fn quiet_until(&self) -> Instant {
        self.resting.map_or(self.silent_until, |(_, until)| until.max(self.silent_until))
    }

    /// Returns when the request ends: `timeout` after the time that it and its reply take on the line.
    pub(super) fn send(
        &mut self,
        now: Instant,
        asked: Signature,
        pdu_len: usize,
        timeout: Duration,
    ) -> Instant {
        let sent_by = now + self.time_of(pdu_len);
        (self.silent_until, self.resting) = (sent_by + self.silence(), None);
        match asked.unit {
            BROADCAST => sent_by + TURNAROUND,
            _ => sent_by + self.time_of(asked.reply_len.unwrap_or(MAX_PDU_LEN)) + timeout,
        }
    }

    pub(super) fn push(&mut self, now: Instant, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        self.buffer.drain(..self.buffer.len().saturating_sub(4 * MAX_FRAME_LEN));
        self.received += bytes.len() as u64;
        (self.last_byte_at, self.look_at) = (now, Some(now));
        // A reply proves that the request has left, however slow the line was taken to be.
        self.silent_until = now + self.silence();
    }

    /// Notes that the reply to `flight` may still come, and keeps the line free for it until `until`.
    pub(super) fn give_up_on(&mut self, flight: &Flight, until: Instant) {
        let unit = flight.signature.unit;
        self.resting = Some((unit, until));
        let has_write = flight.written.is_some();
        match self.debts.iter_mut().find(|debt| debt.unit == unit) {
            Some(debt) => {
                (debt.replies, debt.has_write) = (debt.replies.saturating_add(1), debt.has_write || has_write)
            }
            None => self.debts.push(Debt { unit, replies: 1, has_write }),
        }
    }

    /// The next thing in what was received. A reply takes its flight along, and leaves its PDU in `pdu`.
    pub(super) fn next(
        &mut self,
        now: Instant,
        flights: &mut Vec<Flight>,
        pdu: &mut Vec<u8>,
    ) -> Option<Heard> {
        self.look_at = None;
        if self.buffer.is_empty() {
            return None;
        }
        let Some(flight) = flights.first().filter(|flight| flight.signature.unit != BROADCAST) else {
            return self
                .has_waited(now, self.last_byte_at + self.settling())
                .then(|| self.discard(self.buffer.len()));
        };
        let asked = flight.signature;
        let is_in_debt = self.debts.iter().any(|debt| debt.unit == asked.unit);
        let front_len = expected_len(asked, &self.buffer);
        if let Some(len) =
            front_len.filter(|&len| !is_in_debt && self.buffer.get(..len).is_some_and(is_frame))
        {
            return self.take_reply(len, flights, pdu);
        }

        let hearing_out = flight.deadline.saturating_duration_since(flight.sent_at) / 2;
        let pause = if is_in_debt { hearing_out.min(MAX_HEARING_OUT) } else { Duration::ZERO };
        let is_due =
            self.has_waited(now, flight.deadline.min(self.last_byte_at + pause.max(self.settling())));
        if !is_due || front_len.is_some_and(|len| self.buffer.len() < len) {
            return None;
        }
        match self.find_last_reply(asked) {
            Some((0, len)) => self.take_reply(len, flights, pdu),
            Some((at, _)) => Some(self.discard(at)),
            None if is_frame(&self.buffer) => Some(self.discard(self.buffer.len())),
            None if !is_in_debt && front_len == Some(self.buffer.len()) => {
                self.buffer.clear();
                flights.pop().map(Heard::Damaged)
            }
            None => None,
        }
    }

    /// Where a reply begins that nothing follows, and its length. An idle bus may add a byte of all zeros or ones.
    fn find_last_reply(&self, asked: Signature) -> Option<(usize, usize)> {
        (0..self.buffer.len()).find_map(|at| {
            let rest = &self.buffer[at..];
            let is_unsized = asked.reply_len.is_none() && rest.starts_with(&[asked.unit.0, asked.function]);
            let len = expected_len(asked, rest).or(is_unsized.then_some(rest.len()))?;
            let (frame, tail) = rest.split_at_checked(len)?;
            (matches!(tail, [] | [0x00 | 0xFF]) && is_frame(frame)).then_some((at, len))
        })
    }

    fn take_reply(&mut self, len: usize, flights: &mut Vec<Flight>, pdu: &mut Vec<u8>) -> Option<Heard> {
        let flight = flights.pop()?;
        let unit = flight.signature.unit;
        pdu.clear();
        pdu.extend_from_slice(&self.buffer[1..len - 2]);
        self.buffer.drain(..len);
        // A reply that may be an earlier request's is passed on, for want of a better, but is not kept.
        let is_doubtful = self.debts.extract_if(.., |debt| debt.unit == unit).count() > 0;
        Some(Heard::Reply { flight, unit, is_doubtful })
    }

    fn discard(&mut self, len: usize) -> Heard {
        let from = is_frame(&self.buffer[..len]).then(|| UnitId(self.buffer[0]));
        self.buffer.drain(..len);
        let Some(unit) = from else { return Heard::Stray };
        let Some(index) = self.debts.iter().position(|debt| debt.unit == unit) else {
            return Heard::Unmatched { late_write: None };
        };
        let late_write = self.debts[index].has_write.then_some(Scope::whole(unit));
        self.debts[index].replies -= 1;
        if self.debts[index].replies == 0 {
            self.debts.swap_remove(index);
            self.resting.take_if(|(resting, _)| *resting == unit);
        }
        Heard::Unmatched { late_write }
    }

    fn has_waited(&mut self, now: Instant, until: Instant) -> bool {
        self.look_at = (now < until).then_some(until);
        self.look_at.is_none()
    }

    fn time_of(&self, pdu_len: usize) -> Duration {
        self.character * u32::try_from(pdu_len.min(MAX_PDU_LEN) + OVERHEAD).unwrap_or(u32::MAX)
    }

    fn silence(&self) -> Duration {
        (self.character * 7 / 2).max(MIN_SILENCE)
    }

    /// After this long without a byte, whoever was talking has finished.
    fn settling(&self) -> Duration {
        (self.character * FIFO_CHARACTERS).max(MIN_SETTLING)
    }
}

/// The two bytes that end a frame.
pub(crate) fn checksum(bytes: &[u8]) -> [u8; 2] {
    CRC.checksum(bytes).to_le_bytes()
}

fn is_frame(bytes: &[u8]) -> bool {
    (OVERHEAD + 1..=MAX_FRAME_LEN).contains(&bytes.len())
        && bytes.split_last_chunk().is_some_and(|(body, crc)| checksum(body) == *crc)
}

/// The length of the frame, if `bytes` begin like the reply to `asked` and the request settles it.
fn expected_len(asked: Signature, bytes: &[u8]) -> Option<usize> {
    let pdu_len = match *bytes {
        [unit, ..] if unit != asked.unit.0 => None,
        [_, function, ..] if function == asked.function => asked.reply_len,
        [_, function, ..] if function == asked.function | EXCEPTION_FLAG => Some(2),
        _ => None,
    };
    pdu_len.map(|len| len + OVERHEAD)
}
