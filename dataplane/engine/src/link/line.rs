//! A serial line, as Modbus RTU uses it: one request at a time, and silences between frames.
//!
//! Adapters and converters deliver bytes in bursts, so a pause does not end a frame; its expected length
//! and its CRC do. And with no transaction id, a late reply looks like the next request's. So the line
//! rests after a timeout, and a reply that may still be an earlier request's is held until no other can follow.

use std::time::{Duration, Instant};

use mbproxy_config::UnitId;

use super::rtu::{self, BROADCAST, MAX_FRAME_LEN, OVERHEAD, is_frame};
use super::session::Heard;
use super::transactions::{Flight, Signature};
use crate::frame::{MAX_PDU_LEN, TxId};
use crate::operation::Scope;

/// What the specification puts in place of 3.5 characters above 19,200 baud.
const MIN_SILENCE: Duration = Duration::from_micros(1750);
/// Longer than the pause between two bursts of a USB adapter, which is 16 ms by default.
const MIN_SETTLING: Duration = Duration::from_millis(50);
/// A UART may hold back as many characters as its FIFO has room for.
const FIFO_CHARACTERS: u32 = 16;
/// The time that devices get to act on a broadcast.
const TURNAROUND: Duration = Duration::from_millis(200);
/// A late reply cannot be taken for another unit's, so others rest only for fear of talking over it.
const MAX_REST_FOR_OTHERS: Duration = Duration::from_secs(1);
/// A reply is looked for until this many timeouts have passed.
const DEBT_TIMEOUTS: u32 = 10;
const MAX_DEBTS: usize = 64;

/// It outlives a link, since a device knows nothing of the port or the converter being opened again.
pub(super) struct Line {
    character: Duration,
    /// Of the last request.
    timeout: Duration,
    /// What has come since the last request or frame.
    buffer: Vec<u8>,
    received: u64,
    last_byte_at: Instant,
    /// When the buffer must be looked at again if nothing more comes.
    look_at: Option<Instant>,
    silent_until: Instant,
    /// Oldest first.
    debts: Vec<Debt>,
    /// Set once the bus has been seen to add a zero as it falls idle.
    adds_zero: bool,
}

/// A request that was given up, and whose reply may still come.
struct Debt {
    asked: Signature,
    written: Option<Scope>,
    since: Instant,
    rest: Duration,
}

impl Line {
    pub(super) fn new(now: Instant, character: Duration) -> Self {
        let (timeout, buffer, received, look_at, debts, adds_zero) = Default::default();
        Self {
            character,
            timeout,
            buffer,
            received,
            last_byte_at: now,
            look_at,
            silent_until: now,
            debts,
            adds_zero,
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

    /// No request to `unit` may leave before this.
    pub(super) fn quiet_until(&self, unit: UnitId) -> Instant {
        let rest = |debt: &Debt| {
            if debt.asked.unit == unit { debt.rest } else { debt.rest.min(MAX_REST_FOR_OTHERS) }
        };
        self.debts.iter().map(|debt| debt.since + rest(debt)).fold(self.silent_until, Instant::max)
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
        self.silent_until = sent_by + self.silence();
        self.timeout = self.time_of(asked.reply_len.unwrap_or(MAX_PDU_LEN)) + timeout;
        self.debts.retain(|debt| now < debt.since + self.timeout * DEBT_TIMEOUTS);
        sent_by + if asked.unit == BROADCAST { TURNAROUND } else { self.timeout }
    }

    pub(super) fn push(&mut self, now: Instant, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        self.buffer.drain(..self.buffer.len().saturating_sub(4 * MAX_FRAME_LEN));
        self.received += bytes.len() as u64;
        (self.last_byte_at, self.look_at) = (now, Some(now));
        // A reply proves that the request has left, however slow the line was taken to be.
        self.silent_until = now + self.silence();
    }

    /// Notes that the reply to `flight` may still come, and keeps the line free for it for a timeout.
    pub(super) fn give_up_on(&mut self, now: Instant, flight: &Flight) {
        self.debts.drain(..self.debts.len().saturating_sub(MAX_DEBTS - 1));
        self.debts.push(Debt {
            asked: flight.signature,
            written: flight.written,
            since: now,
            rest: self.timeout,
        });
    }

    /// The next thing in what was received. A frame's PDU is left in `pdu`, and a reply takes its flight along.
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
        let settled_at = self.last_byte_at + self.settling();
        let Some(flight) = flights.first_mut().filter(|flight| flight.signature.unit != BROADCAST) else {
            return self.has_waited(now, settled_at).then(|| self.discard(self.buffer.len(), pdu));
        };
        let asked = flight.signature;
        let front_len = rtu::reply_len(asked, &self.buffer);
        let front = front_len.and_then(|len| self.buffer.get(..len));
        let is_front_owed = front.is_some_and(|frame| self.debt_for(frame).is_some());
        if let Some(frame) = front.filter(|frame| !is_front_owed && is_frame(frame)) {
            return self.take_reply(frame.len(), flights, pdu);
        }
        let is_unfinished = front_len.is_some() && front.is_none();
        if !self.has_waited(now, settled_at.min(flight.deadline)) || is_unfinished {
            return None;
        }

        match self.find_last_reply(asked) {
            Some((0, len)) => {
                // A device that works its way through a backlog answers this request within a timeout of the last.
                if self.debt_for(&self.buffer[..len]).is_some() {
                    flight.deadline = flight.deadline.max(self.last_byte_at + self.timeout);
                    if !self.has_waited(now, self.last_byte_at + self.timeout) {
                        return None;
                    }
                }
                self.take_reply(len, flights, pdu)
            }
            Some((at, _)) => Some(self.discard(at, pdu)),
            None if is_frame(&self.buffer) => Some(self.discard(self.buffer.len(), pdu)),
            None if !is_front_owed && front_len == Some(self.buffer.len()) => {
                self.buffer.clear();
                flights.pop().map(Heard::Damaged)
            }
            None => None,
        }
    }

    /// Where a reply begins that nothing follows, and its length. An idle bus may add a byte of all zeros or ones.
    fn find_last_reply(&self, asked: Signature) -> Option<(usize, usize)> {
        (0..self.buffer.len()).filter(|&at| rtu::begins_reply(asked, &self.buffer[at..])).find_map(|at| {
            let rest = &self.buffer[at..];
            // A frame passes its CRC with a zero behind it too, so for one of unknown size, both lengths may do.
            let (whole, shorter) = (rest.len(), rest.len() - 1);
            let lens = if self.adds_zero { [shorter, whole] } else { [whole, shorter] };
            let is_reply = |&len: &usize| {
                let (frame, tail) = rest.split_at(len);
                matches!(tail, [] | [0x00 | 0xFF]) && rtu::fits(asked, frame) && is_frame(frame)
            };
            lens.into_iter().find(is_reply).map(|len| (at, len))
        })
    }

    fn debt_for(&self, frame: &[u8]) -> Option<usize> {
        self.debts.iter().position(|debt| rtu::fits(debt.asked, frame))
    }

    fn take_reply(&mut self, len: usize, flights: &mut Vec<Flight>, pdu: &mut Vec<u8>) -> Option<Heard> {
        let (flight, is_doubtful) = (flights.pop()?, self.debt_for(&self.buffer[..len]).is_some());
        let unit = self.take_frame(len, pdu);
        self.debts.retain(|debt| debt.asked.unit != unit);
        Some(Heard::Reply { txid: flight.signature.txid, flight, unit, is_doubtful })
    }

    fn take_frame(&mut self, len: usize, pdu: &mut Vec<u8>) -> UnitId {
        let unit = UnitId(self.buffer[0]);
        pdu.clear();
        pdu.extend_from_slice(&self.buffer[1..len - 2]);
        self.buffer.drain(..len);
        unit
    }

    /// Drops the first frame of the buffer's first `len` bytes, or all of them if they begin with none.
    fn discard(&mut self, len: usize, pdu: &mut Vec<u8>) -> Heard {
        let bytes = &self.buffer[..len];
        let lens = self.debts.iter().filter_map(|debt| rtu::reply_len(debt.asked, bytes)).chain([len]);
        let Some(frame) = lens.filter_map(|len| bytes.get(..len)).find(|frame| is_frame(frame)) else {
            self.adds_zero |= self.buffer == [0];
            self.buffer.drain(..len);
            return Heard::Stray;
        };
        let (len, paid) = (frame.len(), self.debt_for(frame));
        let paid = paid.map(|index| self.debts.remove(index));
        let txid = paid.as_ref().map_or(TxId(0), |debt| debt.asked.txid);
        // Two debts can look alike, so it may be any write to the unit that has only now happened.
        let late_write = paid.and_then(|debt| debt.written).map(|written| Scope::whole(written.unit));
        Heard::Unmatched { txid, unit: self.take_frame(len, pdu), late_write }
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
