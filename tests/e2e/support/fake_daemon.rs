//! This daemon misbehaves on request. It shares no code with the protocol crate.

use std::collections::HashMap;
use std::fmt;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use narfs_types::{Hash, NarHash, PathInfo};

use super::*;

pub const STDERR_LAST: u64 = 0x616c7473;
pub const STDERR_NEXT: u64 = 0x6f6c6d67;
pub const STDERR_ERROR: u64 = 0x63787470;

/// The daemon is displayed as its store URL.
pub struct FakeDaemon {
    listener: Listener,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    served: HashMap<String, Served>,
    requests: usize,
}

#[derive(Clone)]
pub struct Served {
    pub info: PathInfo,
    pub nar: Arc<Vec<u8>>,
    pub fault: Option<Fault>,
    /// If this is set, the fault affects only the next download.
    pub is_fault_temporary: bool,
    /// These bytes are sent before each answer about this path.
    pub log_messages: Vec<u8>,
    nar_requests: usize,
}

#[derive(Clone, PartialEq)]
pub enum Fault {
    /// These bytes are the whole answer to a query, and then the connection closes.
    InfoIs(Vec<u8>),
    /// These bytes are the whole answer to a download, and then the connection closes.
    DownloadIs(Vec<u8>),
    /// The download waits at this offset for as long as the fault is set.
    StallAt(usize),
    /// The download comes in twenty pieces, with this pause after each.
    PauseAfterEachPiece(Duration),
}

impl FakeDaemon {
    pub fn start(lab: &Lab) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        Self { listener: Listener::start(lab, move |stream| serve(&shared, stream)), state }
    }

    pub fn socket(&self) -> &str {
        &self.listener.socket
    }

    pub fn add(&self, name: &str, tree: &Tree) -> StorePath {
        self.add_nar(name, tree.nar())
    }

    /// Serves any bytes as a NAR, with their true hash and size.
    pub fn add_nar(&self, name: &str, nar: Vec<u8>) -> StorePath {
        let path = path_named(name);
        let served = Served {
            info: PathInfo::new(path.clone(), NarHash::of(&nar), nar.len() as u64),
            nar: nar.into(),
            fault: None,
            is_fault_temporary: false,
            log_messages: Vec::new(),
            nar_requests: 0,
        };
        self.state.lock().unwrap().served.insert(path.hash().to_string(), served);
        path
    }

    pub fn edit<T>(&self, path: &StorePath, change: impl FnOnce(&mut Served) -> T) -> T {
        change(self.state.lock().unwrap().served.get_mut(path.hash().as_str()).unwrap())
    }

    pub fn inject(&self, path: &StorePath, fault: Fault) {
        self.edit(path, |served| served.fault = Some(fault));
    }

    pub fn repair(&self, path: &StorePath) {
        self.edit(path, |served| served.fault = None);
    }

    /// Counts how many operations on paths have arrived.
    pub fn requests(&self) -> usize {
        self.state.lock().unwrap().requests
    }

    pub fn downloads(&self, path: &StorePath) -> usize {
        self.edit(path, |served| served.nar_requests)
    }

    #[track_caller]
    pub fn wait_for_download(&self, path: &StorePath) {
        wait_until(&format!("{path} is asked for"), || self.downloads(path) > 0);
    }
}

impl Drop for FakeDaemon {
    fn drop(&mut self) {
        self.state.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).served.clear();
    }
}

impl fmt::Display for FakeDaemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.listener.fmt(f)
    }
}

pub fn numbers(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

pub fn strings<T: ToString>(items: impl IntoIterator<Item = T>) -> Vec<u8> {
    let items: Vec<_> = items.into_iter().map(|item| word(item.to_string())).collect();
    [numbers(&[items.len() as u64]), items.concat()].concat()
}

pub fn word(text: impl AsRef<[u8]>) -> Vec<u8> {
    words(&[text.as_ref()])
}

/// Encodes STDERR_ERROR as it is sent from 1.26 on.
pub fn error_reply(message: impl AsRef<[u8]>) -> Vec<u8> {
    let head = [numbers(&[STDERR_ERROR]), word("Error"), numbers(&[0]), word("Error")].concat();
    [head, word(message), numbers(&[0, 0])].concat()
}

/// Encodes path info without its path, as it is sent from 1.16 on.
pub fn encode_info(info: &PathInfo) -> Vec<u8> {
    [
        word(info.deriver.as_ref().map(StorePath::to_string).unwrap_or_default()),
        word(Hash::from(info.nar_hash).to_base16()),
        strings(&info.references),
        numbers(&[info.registration_time, info.nar_size, info.ultimate.into()]),
        strings(&info.signatures),
        word(info.ca.map(|ca| ca.to_string()).unwrap_or_default()),
    ]
    .concat()
}

pub fn read_number(mut input: impl Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    input.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes))
}

pub fn read_word(mut input: impl Read) -> io::Result<String> {
    let len = read_number(&mut input)? as usize;
    let mut bytes = vec![0; len.next_multiple_of(8)];
    input.read_exact(&mut bytes).map(|()| String::from_utf8_lossy(&bytes[..len]).into_owned())
}

fn serve(state: &Mutex<State>, stream: UnixStream) -> io::Result<()> {
    let mut stream = &stream;
    let skip = |stream, count| (0..count).try_for_each(|_| read_number(stream).map(drop));
    let last = numbers(&[STDERR_LAST]);
    skip(stream, 1)?;
    stream.write_all(&numbers(&[0x6478696f, 0x123]))?;
    skip(stream, 3)?;
    stream.write_all(&[word("2.18.0"), numbers(&[1, STDERR_LAST])].concat())?;
    loop {
        let operation = read_number(stream)?;
        if operation == 19 {
            skip(stream, 12)?;
            (0..2 * read_number(stream)?).try_for_each(|_| read_word(stream).map(drop))?;
            stream.write_all(&last)?;
            continue;
        }
        let asked = read_word(stream)?;
        let hash = &asked.trim_start_matches("/nix/store/")[..32];
        let served = {
            let mut state = state.lock().unwrap();
            state.requests += 1;
            let found = state.served.get_mut(hash);
            found.filter(|served| asked == hash || asked == served.info.path.to_string()).map(|s| {
                let before = s.clone();
                if operation == 38 {
                    s.nar_requests += 1;
                    s.fault.take_if(|_| s.is_fault_temporary);
                }
                before
            })
        };
        stream.write_all(served.as_ref().map_or(&[], |served| &served.log_messages))?;
        let reply = match (operation, served) {
            (1 | 26 | 29, None) => numbers(&[0]),
            (11, _) | (1, Some(_)) => numbers(&[1]),
            (29, Some(served)) => word(served.info.path.to_string()),
            (26, Some(Served { fault: Some(Fault::InfoIs(bytes)), .. }))
            | (38, Some(Served { fault: Some(Fault::DownloadIs(bytes)), .. })) => {
                return stream.write_all(&bytes);
            }
            (26, Some(served)) => [numbers(&[1]), encode_info(&served.info)].concat(),
            (38, Some(served)) => {
                stream.write_all(&last)?;
                let fault = || state.lock().unwrap().served.get(hash)?.fault.clone();
                send_nar(stream, &served, fault)?;
                continue;
            }
            _ => return stream.write_all(&error_reply(format!("no operation {operation} here"))),
        };
        stream.write_all(&[&last[..], &reply].concat())?;
    }
}

fn send_nar(
    mut stream: &UnixStream,
    served: &Served,
    current_fault: impl Fn() -> Option<Fault>,
) -> io::Result<()> {
    match served.fault {
        Some(Fault::StallAt(offset)) => {
            stream.write_all(&served.nar[..offset])?;
            while current_fault() == served.fault {
                std::thread::sleep(Duration::from_millis(10));
            }
            stream.write_all(&served.nar[offset..])
        }
        Some(Fault::PauseAfterEachPiece(pause)) => {
            let mut pieces = served.nar.chunks(served.nar.len().div_ceil(20));
            pieces.try_for_each(|piece| stream.write_all(piece).map(|()| std::thread::sleep(pause)))
        }
        _ => stream.write_all(&served.nar),
    }
}
