//! This minimal daemon client measures every server in the same way. It prints the seconds that it
//! took, the number of queries or NAR bytes, and a checksum of the answers.
//!
//!   daemon_client query|reconnect|nar|nar-sum SOCKET REPEATS STOREPATH...

use std::hash::{DefaultHasher, Hasher};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Instant;

const VERSION: u64 = 0x120;
const STDERR_LAST: u64 = 0x616c7473;
const QUERY_PATH_INFO: u64 = 26;
const NAR_FROM_PATH: u64 = 38;

struct Connection {
    input: BufReader<UnixStream>,
    output: BufWriter<UnixStream>,
}

impl Connection {
    fn open(socket: &str) -> io::Result<Self> {
        let stream = UnixStream::connect(socket)?;
        let output = BufWriter::new(stream.try_clone()?);
        let mut this = Self { input: BufReader::with_capacity(256 << 10, stream), output };
        this.send(&[0x6e697863])?;
        assert_eq!(this.number()?, 0x6478696f, "a daemon's greeting");
        assert!(this.number()? >= VERSION, "a recent daemon");
        this.send(&[VERSION, 0, 0])?;
        assert_eq!(this.number()?, STDERR_LAST);
        Ok(this)
    }

    fn send(&mut self, numbers: &[u64]) -> io::Result<()> {
        numbers.iter().try_for_each(|number| self.output.write_all(&number.to_le_bytes()))?;
        self.output.flush()
    }

    fn number(&mut self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.input.read_exact(&mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    }

    fn string(&mut self) -> io::Result<Vec<u8>> {
        let len = self.number()? as usize;
        let mut bytes = vec![0; len.next_multiple_of(8)];
        self.input.read_exact(&mut bytes)?;
        bytes.truncate(len);
        Ok(bytes)
    }

    fn strings(&mut self, sum: &mut DefaultHasher) -> io::Result<()> {
        (0..self.number()?).try_for_each(|_| self.string().map(|bytes| sum.write(&bytes)))
    }

    fn request(&mut self, operation: u64, path: &str) -> io::Result<()> {
        self.output.write_all(&operation.to_le_bytes())?;
        self.output.write_all(&(path.len() as u64).to_le_bytes())?;
        self.output.write_all(path.as_bytes())?;
        self.output.write_all(&[0; 8][..path.len().wrapping_neg() % 8])?;
        self.output.flush()?;
        assert_eq!(self.number()?, STDERR_LAST, "an answer about {path}");
        Ok(())
    }

    /// Returns the NAR's size.
    fn query(&mut self, path: &str, sum: &mut DefaultHasher) -> io::Result<u64> {
        self.request(QUERY_PATH_INFO, path)?;
        assert_eq!(self.number()?, 1, "{path} is valid");
        let _deriver = self.string()?;
        sum.write(&self.string()?);
        self.strings(sum)?;
        let (_registered, size, _ultimate) = (self.number()?, self.number()?, self.number()?);
        self.strings(sum)?;
        sum.write(&self.string()?);
        Ok(size)
    }

    fn nar(&mut self, path: &str, size: u64, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        self.request(NAR_FROM_PATH, path)?;
        let mut nar = (&mut self.input).take(size);
        while let bytes @ [_, ..] = nar.fill_buf()? {
            let count = bytes.len();
            take(bytes);
            nar.consume(count);
        }
        assert_eq!(nar.limit(), 0, "the whole NAR of {path}");
        Ok(())
    }
}

fn main() -> io::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [mode, socket, repeats, paths @ ..] = &arguments[..] else { panic!("too few arguments") };
    let repeats: usize = repeats.parse().expect("a number of repeats");
    let (mut count, mut sum) = (0, DefaultHasher::new());
    let mut connection = Connection::open(socket)?;
    let start = Instant::now();
    for path in paths.iter().cycle().take(repeats * paths.len()) {
        if mode == "reconnect" {
            connection = Connection::open(socket)?;
        }
        let size = connection.query(path, &mut sum)?;
        count += match mode.as_str() {
            "nar" => connection.nar(path, size, |_| {}).map(|()| size)?,
            "nar-sum" => connection.nar(path, size, |bytes| sum.write(bytes)).map(|()| size)?,
            _ => 1,
        };
    }
    println!("{} {count} {}", start.elapsed().as_secs_f64(), sum.finish());
    Ok(())
}
