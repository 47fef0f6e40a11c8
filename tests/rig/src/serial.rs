//! tokio-modbus's RTU servers: on a pseudo-terminal that can be unplugged, and on a socket.

use std::future::{Ready, ready};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::pty::{self, OpenptFlags};
use tokio::task::JoinHandle;
use tokio_modbus::server::{Service, rtu, rtu_over_tcp};
use tokio_modbus::{ExceptionCode, Request, Response, SlaveRequest};

use crate::{block_on, free_port};

/// Units 1 and 2 of a line, which share 100 registers.
#[derive(Clone)]
pub struct Bus(Arc<Mutex<(Vec<u16>, Vec<u8>)>>);

impl Default for Bus {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(((0..100).collect(), Vec::new()))))
    }
}

impl Bus {
    pub fn register(&self, address: usize) -> u16 {
        self.0.lock().unwrap().0[address]
    }

    /// The unit of each request so far.
    pub fn units_asked(&self) -> Vec<u8> {
        self.0.lock().unwrap().1.clone()
    }

    /// Appears at `path`, until the result is dropped.
    pub fn plug_in(&self, path: &Path) -> Adapter {
        let [(near, near_path), (far, far_path)] = [(); 2].map(|()| pseudo_terminal());
        std::os::unix::fs::symlink(far_path, path).unwrap();
        let carry = async move {
            let mut burst = [0; 5];
            loop {
                for (from, to) in [(&near, &far), (&far, &near)] {
                    _ = rustix::io::read(from, &mut burst)
                        .and_then(|len| rustix::io::write(to, &burst[..len]));
                }
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        block_on(async {
            let serve = rtu::Server::new_from_path(near_path, 115_200).unwrap().serve_forever(self.clone());
            Adapter { path: path.to_owned(), server: tokio::spawn(async { tokio::join!(serve, carry).1 }) }
        })
    }

    /// Returns the port of a converter in front of the line.
    pub fn behind_a_converter(&self) -> u16 {
        let (port, bus) = (free_port(), self.clone());
        block_on(async {
            let server =
                rtu_over_tcp::Server::new(tokio::net::TcpListener::bind(("127.0.0.1", port)).await.unwrap());
            tokio::spawn(async move {
                server.serve(&|stream, _| ready(Ok(Some((bus.clone(), stream)))), drop).await
            });
        });
        port
    }
}

/// Its master, and the path of its other end.
fn pseudo_terminal() -> (OwnedFd, String) {
    let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    pty::grantpt(&master).and_then(|()| pty::unlockpt(&master)).unwrap();
    rustix::io::ioctl_fionbio(&master, true).unwrap();
    let path = pty::ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
    (master, path)
}

impl Service for Bus {
    type Request = SlaveRequest<'static>;
    type Response = Option<Response>;
    type Exception = ExceptionCode;
    type Future = Ready<Result<Option<Response>, ExceptionCode>>;

    fn call(&self, SlaveRequest { slave, request }: Self::Request) -> Self::Future {
        let (registers, units) = &mut *self.0.lock().unwrap();
        units.push(slave);
        let outcome = match request {
            Request::ReadHoldingRegisters(at, count) => registers
                .get(at.into()..usize::from(at + count))
                .map(|values| Response::ReadHoldingRegisters(values.to_vec()))
                .ok_or(ExceptionCode::IllegalDataAddress),
            Request::WriteSingleRegister(at, value) => {
                registers[usize::from(at)] = value;
                Ok(Response::WriteSingleRegister(at, value))
            }
            Request::ReportServerId => Ok(Response::ReportServerId(7, true, b"rig".to_vec())),
            _ => Err(ExceptionCode::IllegalFunction),
        };
        ready(if matches!(slave, 1 | 2) { outcome.map(Some) } else { Ok(None) })
    }
}

pub struct Adapter {
    path: PathBuf,
    server: JoinHandle<()>,
}

impl Drop for Adapter {
    fn drop(&mut self) {
        std::fs::remove_file(&self.path).unwrap();
        self.server.abort();
        _ = block_on(&mut self.server);
    }
}
