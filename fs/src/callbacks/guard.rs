//! Lookups in the guards.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{Errno, FileAttr, Generation, ReplyEntry};
use narfs_cache::internal::blocking;
use narfs_guard::{ANSWERS_DIR, Found, GUARD_DIR, SearchPath, SearchPathId};

use super::clients::Call;
use super::search_path::search_path_of;
use crate::tree::attributes::{self, FOR_EVER};
use crate::tree::guard::{GuardNode, OF_THE_CALLER};

pub async fn look_up(call: Call, parent: GuardNode, name: OsString, reply: ReplyEntry) {
    match entry(&call, parent, &name).await {
        Ok((attributes, lifetime)) => reply.entry(&lifetime, &attributes, Generation(0)),
        Err(errno) => reply.error(errno),
    }
}

/// What the kernel is to be told, and for how long it may keep that.
async fn entry(
    call: &Call,
    parent: GuardNode,
    name: &OsStr,
) -> Result<(FileAttr, Duration), Errno> {
    let guards = &call.tree.guards;
    let (node, lifetime) = match (parent, SearchPathId::parse(name.as_bytes())) {
        (GuardNode::Guard(OF_THE_CALLER), Some(id)) if id != OF_THE_CALLER => {
            // The name may be on the PATH of a program that was meant for another mount.
            search_path(call, id).await.ok_or(Errno::ENOENT)?;
            (GuardNode::Guard(id), FOR_EVER)
        }
        (GuardNode::Guard(id), _) if name == ANSWERS_DIR => (GuardNode::Answers(id), FOR_EVER),
        (GuardNode::Guard(id), _) => {
            match guards.were_run.has_stand_in(id, name, &search(call, id, name).await) {
                true => (GuardNode::StandIn, Duration::ZERO),
                false if id == OF_THE_CALLER => return Err(Errno::ENOENT),
                false => return Ok((attributes::of_absent_name(), FOR_EVER)),
            }
        }
        (GuardNode::Answers(id), _) => {
            let text = guards.were_run.answer(id, name, &search(call, id, name).await);
            (guards.add_answer(text), Duration::ZERO)
        }
        (GuardNode::StandIn | GuardNode::Answer(_), _) => return Err(Errno::ENOTDIR),
    };
    Ok((call.tree.guard_attributes(node)?, lifetime))
}

/// An interrupted search gives no error, since a shell would go on after that too.
async fn search(call: &Call, id: SearchPathId, name: &OsStr) -> Found {
    let search = async { Ok(call.tree.search(search_path(call, id).await, name).await) };
    let found = call.caller.waits_for_lookup(search).await;
    found.unwrap_or_else(|_| Found::interrupted())
}

async fn search_path(call: &Call, id: SearchPathId) -> Option<SearchPath> {
    let (search_paths, caller) = (call.tree.guards.search_paths.clone(), call.caller);
    blocking(move || match id {
        OF_THE_CALLER => {
            let folders = search_path_of(caller).into_iter();
            Some(SearchPath::new(folders.take_while(|folder| !folder.ends_with(GUARD_DIR))))
        }
        id => search_paths.get(id),
    })
    .await
}
