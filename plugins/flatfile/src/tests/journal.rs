//! The journal's parser. For a long run, set `PROPTEST_CASES`, and `PROPTEST_RNG_SEED` for new cases.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::*;
use crate::journal::{Deed, Digest, HEADER, Journal, Mark, Step, decode, encode};

pub(super) fn seeded(config: ProptestConfig) -> ProptestConfig {
    let random = config.rng_seed == RngSeed::Random;
    let rng_seed = if random { RngSeed::Fixed(1) } else { config.rng_seed };
    ProptestConfig { rng_seed, failure_persistence: None, ..config }
}

type Parts = (String, Option<(u64, u32)>, u8, Vec<u8>);

fn parts() -> impl Strategy<Value = Vec<Parts>> {
    vec((".{0,12}", any::<Option<(u64, u32)>>(), 0..3u8, vec(any::<u8>(), 0..40)), 0..5)
}

fn steps(parts: &[Parts]) -> Vec<Step<'_>> {
    let steps = parts.iter().map(|(file, before, deed, bytes)| Step {
        file,
        before: before.map(|(length, checksum)| Digest { length, checksum }),
        deed: [Deed::Append(bytes), Deed::Put, Deed::Remove][usize::from(*deed)],
    });
    steps.collect()
}

/// A journal with sound checksums around any body, laid out as the manual says.
fn framed(version: u32, body: &[u8]) -> Vec<u8> {
    let (length, checksum) =
        ((body.len() as u64).to_le_bytes(), crc32fast::hash(body).to_le_bytes());
    let header =
        [b"MOORJRNL", &version.to_le_bytes()[..], &7u64.to_le_bytes(), &length, &checksum].concat();
    [&header[..], &crc32fast::hash(&header).to_le_bytes(), body].concat()
}

proptest! {
    #![proptest_config(seeded(ProptestConfig::default()))]

    #[test]
    fn a_journal_reads_back_whatever_follows_it(mark: u64, parts in parts(), stale: Vec<u8>) {
        let bytes = [encode(Mark(mark), &steps(&parts)), stale].concat();
        prop_assert_eq!(decode(&bytes), Journal::Whole(Mark(mark), steps(&parts)));
    }

    #[test]
    fn a_journal_that_is_cut_or_has_a_wrong_byte_is_torn(parts in parts(), at: Index, flip in 1..=255u8) {
        let mut bytes = encode(Mark(7), &steps(&parts));
        let at = at.index(bytes.len());
        prop_assert_eq!(decode(&bytes[..at.max(1)]), Journal::Torn);
        bytes[at] ^= flip;
        prop_assert_eq!(decode(&bytes), Journal::Torn);
    }

    #[test]
    fn a_garbled_body_under_sound_checksums_is_torn_or_means_what_it_says(
        parts in parts(),
        garbles in vec((any::<Index>(), any::<u8>()), 1..4),
    ) {
        let mut body = encode(Mark(7), &steps(&parts)).split_off(HEADER);
        for (at, byte) in garbles {
            let at = at.index(body.len() + 1);
            body.resize(body.len().max(at + 1), 0);
            body[at] = byte;
        }
        let bytes = framed(1, &body);
        match decode(&bytes) {
            Journal::Whole(mark, steps) => prop_assert_eq!(&encode(mark, &steps), &bytes),
            other => prop_assert_eq!(other, Journal::Torn),
        }
    }
}

fn folder_with_journal(journal: &[u8]) -> TempDir {
    let folder = folder_of(&[("a.csv", "id,name\n")]);
    fs::create_dir(folder.path().join(".mooring")).unwrap();
    fs::write(folder.path().join(".mooring/journal"), journal).unwrap();
    folder
}

#[test]
fn a_journal_of_a_later_version_is_refused_and_kept() {
    let folder = folder_with_journal(&framed(2, b"new"));
    assert_eq!(Client::new(&folder).read("a").unwrap_err().kind(), ErrorKind::Unsupported);
    assert_eq!(fs::read(folder.path().join(".mooring/journal")).unwrap(), framed(2, b"new"));
}

#[test]
fn a_journal_cannot_name_a_file_outside_the_folder() {
    let outside = folder_of(&[("b.csv", "kept")]);
    let file = outside.path().join("b.csv");
    let before = Some(Digest::of(b"kept"));
    let step = Step { file: file.to_str().unwrap(), before, deed: Deed::Remove };
    let folder = folder_with_journal(&encode(Mark(7), &[step]));
    assert_eq!(Client::new(&folder).read("a").unwrap_err().kind(), ErrorKind::InvalidData);
    assert_eq!(text_of(&outside, "b.csv"), "kept");
}
