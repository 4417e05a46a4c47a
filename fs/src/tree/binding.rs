//! Whether a slot's path may still turn out to be another build.
//!
//! A slot that was made from an unverified tree is provisional until a program reads from it. If the
//! sources have another build by then, the inodes that the kernel knows are forwarded to that one.

use std::collections::HashMap;
use std::sync::Arc;

use narfs_cache::Shape;
use narfs_nar::{Index, NodeKind};
use parking_lot::Mutex;

use super::slots::Slot;

/// Further nodes are not forwarded, and the kernel has to look them up again.
const MAX_REMEMBERED: usize = 256;

#[derive(Debug, Default)]
pub struct Binding(Mutex<Option<Box<State>>>);

#[derive(Debug)]
enum State {
    /// The place and the shape of each node that the kernel has looked up.
    Provisional(HashMap<u32, (Vec<u8>, Shape)>),
    /// The successor, and the new number of each node, unless all numbers stay.
    Superseded(Arc<Slot>, Option<HashMap<u32, u32>>),
}

impl Binding {
    pub fn provisional() -> Self {
        Self(Mutex::new(Some(State::Provisional(HashMap::new()).into())))
    }

    pub fn is_bound(&self) -> bool {
        self.0.lock().is_none()
    }

    /// Says whether the slot keeps its build from now on, which it does unless it has been superseded.
    pub fn bind(&self) -> bool {
        let mut state = self.0.lock();
        state.take_if(|state| matches!(**state, State::Provisional(_)));
        state.is_none()
    }

    pub fn note_shown(&self, index: &Index, number: u32) {
        if let Some(State::Provisional(shown)) = self.0.lock().as_deref_mut()
            && let Some(node) = index.node(number).filter(|_| shown.len() < MAX_REMEMBERED)
        {
            shown.insert(number, (index.path_of(number), (&node.kind).into()));
        }
    }

    /// The successor, if there is one, and a node's number there, if it has one.
    pub fn forward(&self, number: u32) -> Option<(Arc<Slot>, Option<u32>)> {
        let state = self.0.lock();
        let State::Superseded(slot, numbers) = state.as_deref()? else { return None };
        Some((slot.clone(), numbers.as_ref().map_or(Some(number), |it| it.get(&number).copied())))
    }

    /// Forwards a provisional slot to one that has `index`. Returns the names that the kernel may
    /// remember wrongly, each with the old number of its directory.
    pub fn supersede(
        &self,
        successor: Arc<Slot>,
        old_root: Shape,
        index: &Index,
        has_same_numbers: bool,
    ) -> Vec<(u32, Vec<u8>)> {
        let mut state = self.0.lock();
        let Some(State::Provisional(shown)) = state.as_deref_mut() else { return Vec::new() };
        shown.insert(0, (Vec::new(), old_root));
        let matches = shown
            .iter()
            .filter_map(|(old, (place, shape))| Some((*old, find(index, place, *shape)?)));
        let numbers = (!has_same_numbers).then(|| HashMap::from_iter(matches));
        let mut stale = Vec::new();
        for (&old, &new) in numbers.iter().flatten() {
            if let Some(NodeKind::Directory { entries, .. }) = index.node(new).map(|it| it.kind) {
                let others =
                    entries.filter(|it| !numbers.iter().flatten().any(|(_, new)| new == it));
                stale.extend(others.filter_map(|it| Some((old, index.node(it)?.name.to_vec()))));
            }
        }
        *state = Some(State::Superseded(successor, numbers).into());
        stale
    }
}

/// The node at a place, if the kernel may take it for the one that had this shape. It keeps a link's
/// target, which a shape does not tell.
fn find(index: &Index, place: &[u8], shape: Shape) -> Option<u32> {
    let mut names = place.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    let number = names.try_fold(0, |directory, name| index.find(directory, name))?;
    match (shape, Shape::from(&index.node(number)?.kind)) {
        (Shape::Directory(_), Shape::Directory(_)) => Some(number),
        (Shape::Symlink(_), _) => None,
        (old, new) => (old == new).then_some(number),
    }
}
