//! Judging what is in the folder, and indexes. Offers are judged as they arrive, in `sources`.

use narfs_store_client::SignedIndex;
use narfs_types::{Grounds, Hash, PathInfo, Signature, Untrusted};

use crate::{Cache, Summary};

impl Cache {
    /// An entry that rests on a signature, or on no check, is judged anew by each user's settings.
    pub(crate) fn judge(&self, summary: &Summary) -> Result<(), Untrusted> {
        if let Some(proof) = &summary.index {
            self.judge_index(&summary.info, &proof.signature, proof.body_hash)?;
        }
        if matches!(summary.grounds, Grounds::TrustedSource | Grounds::ContentAddress) {
            return Ok(());
        }
        let policy = &self.0.options.policy;
        match policy.judge(&summary.info, false)? {
            // Nobody has checked this content against its address, so the address proves nothing.
            Grounds::ContentAddress => {
                policy.judge(&PathInfo { ca: None, ..summary.info.clone() }, false).map(drop)
            }
            _ => Ok(()),
        }
    }

    /// Nothing but a trusted key makes an index count, whatever the source and the other settings.
    pub(crate) fn judge_index(
        &self,
        info: &PathInfo,
        signature: &Signature,
        body_hash: Hash,
    ) -> Result<(), Untrusted> {
        let (policy, signer) = (&self.0.options.policy, signature.key_name());
        if policy.verifies(SignedIndex::signed_text(info, body_hash).as_bytes(), signature) {
            Ok(())
        } else if policy.keys.iter().any(|key| key.name() == signer) {
            Err(Untrusted::BadSignature(signer.into()))
        } else {
            Err(Untrusted::UnknownKeys(
                signer.chars().take(80).flat_map(char::escape_debug).collect(),
            ))
        }
    }
}
