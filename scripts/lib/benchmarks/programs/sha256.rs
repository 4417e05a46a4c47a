//! This program prints the SHA-256 of a file, computed by the hasher that checks NARs.

use std::fs::File;
use std::io::{self, Read};

use narfs_types::{HashAlgo, Hasher};

fn main() -> io::Result<()> {
    let mut file = File::open(std::env::args().nth(1).expect("a file"))?;
    let mut hasher = Hasher::new(HashAlgo::Sha256);
    // `openssl dgst` reads blocks of this size too.
    let mut buffer = [0; 8192];
    while let count @ 1.. = file.read(&mut buffer)? {
        hasher.update(&buffer[..count]);
    }
    hasher.finish().digest().iter().for_each(|byte| print!("{byte:02x}"));
    Ok(())
}
