use anyhow::Result;
use narfs_server::Uploader;
use tokio::io::BufReader;

use super::print_line;
use crate::flags::StoreFlags;
use crate::open;

pub async fn run(flags: StoreFlags) -> Result<()> {
    let uploader = Uploader::new(open::cache(&flags.settings()?, None)?)?;
    let mut input = BufReader::with_capacity(256 << 10, tokio::io::stdin());
    uploader.import(&mut input, true).await?.iter().try_for_each(print_line)
}
