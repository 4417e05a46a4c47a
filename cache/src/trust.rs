//! Whether an entry of the folder, or a signed index, is trusted under a policy.

use narfs_store_client::SignedIndex;
use narfs_types::{Grounds, Hash, PathInfo, Signature, TrustPolicy, Untrusted};

use crate::Summary;

/// An entry that rests on a signature, or on no check, is judged anew by each user's settings.
pub fn judge_entry(policy: &TrustPolicy, summary: &Summary) -> Result<(), Untrusted> {
    if let Some(proof) = &summary.index {
        judge_index(policy, &summary.info, &proof.signature, proof.body_hash)?;
    }
    judge_stored_info(policy, &summary.info, summary.grounds)
}

/// Judges an info that was once accepted on these grounds.
pub fn judge_stored_info(
    policy: &TrustPolicy,
    info: &PathInfo,
    grounds: Grounds,
) -> Result<(), Untrusted> {
    if matches!(grounds, Grounds::TrustedSource | Grounds::ContentAddress) {
        return Ok(());
    }
    match policy.judge(info, false)? {
        // Nobody has checked this content against its address, so the address proves nothing.
        Grounds::ContentAddress => {
            policy.judge(&PathInfo { ca: None, ..info.clone() }, false).map(drop)
        }
        _ => Ok(()),
    }
}

/// Only a trusted key makes an index count, whatever the source and the other settings.
pub fn judge_index(
    policy: &TrustPolicy,
    info: &PathInfo,
    signature: &Signature,
    body_hash: Hash,
) -> Result<(), Untrusted> {
    judge_signature(policy, SignedIndex::signed_text(info, body_hash).as_bytes(), signature)
}

pub fn judge_signature(
    policy: &TrustPolicy,
    text: &[u8],
    signature: &Signature,
) -> Result<(), Untrusted> {
    let signer = signature.key_name();
    if policy.verifies(text, signature) {
        Ok(())
    } else if policy.keys.iter().any(|key| key.name() == signer) {
        Err(Untrusted::BadSignature(signer.into()))
    } else {
        Err(Untrusted::UnknownKeys(signer.chars().take(80).flat_map(char::escape_debug).collect()))
    }
}
