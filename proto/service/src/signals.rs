//! Requests from the operating system to reload or to stop.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{self, SignalKind};
#[cfg(windows)]
use tokio::signal::windows;

#[derive(Debug, PartialEq, Eq)]
pub enum Signal {
    Reload,
    Stop,
}

pub struct Signals {
    #[cfg(unix)]
    streams: [unix::Signal; 3],
    /// While nothing holds one of these, its event ends the process at once.
    #[cfg(windows)]
    streams: (windows::CtrlC, windows::CtrlBreak, windows::CtrlClose, windows::CtrlShutdown),
}

impl Signals {
    #[cfg(unix)]
    pub fn listen() -> io::Result<Self> {
        let [hangup, terminate, interrupt] =
            [SignalKind::hangup(), SignalKind::terminate(), SignalKind::interrupt()].map(unix::signal);
        // Once it is handled, a file that passes the limit on size is an error and not the end of the process.
        _ = unix::signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        Ok(Self { streams: [hangup?, terminate?, interrupt?] })
    }

    #[cfg(windows)]
    pub fn listen() -> io::Result<Self> {
        Ok(Self {
            streams: (
                windows::ctrl_c()?,
                windows::ctrl_break()?,
                windows::ctrl_close()?,
                windows::ctrl_shutdown()?,
            ),
        })
    }

    #[cfg(unix)]
    pub async fn next(&mut self) -> Signal {
        let [hangup, terminate, interrupt] = &mut self.streams;
        tokio::select! {
            _ = hangup.recv() => Signal::Reload,
            _ = terminate.recv() => Signal::Stop,
            _ = interrupt.recv() => Signal::Stop,
        }
    }

    #[cfg(windows)]
    pub async fn next(&mut self) -> Signal {
        let (interrupt, broken, closed, shut_down) = &mut self.streams;
        tokio::select! {
            _ = interrupt.recv() => Signal::Stop,
            _ = broken.recv() => Signal::Stop,
            _ = closed.recv() => Signal::Stop,
            _ = shut_down.recv() => Signal::Stop,
        }
    }

    pub async fn stop(&mut self) {
        while self.next().await != Signal::Stop {}
    }
}
