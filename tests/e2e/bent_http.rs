//! These tests use servers that bend HTTP.

use crate::support::*;

/// Fetches one raw NAR of text through `bend`, which is told how many requests for it came before.
fn fetch(
    mut bend: impl FnMut(usize, &Request, &mut Response) + Send + 'static,
) -> Option<(usize, Vec<Request>)> {
    let lab = Lab::new();
    let text = Vec::from_iter(noise(1, 4 * MIB).iter().map(|byte| b'a' + byte % 4));
    let listed = Listed::holding(&lab, &[Tree::file(&text)])?;
    let mut count = 0..;
    listed.server.intercept(move |request, response| {
        if request.is_for_nar() {
            bend(count.next().unwrap(), request, response);
        }
    });
    let mount = lab.mount(&listed.to_string());
    mount.assert_reads(&listed.paths[0], &text, 0..text.len());
    Some((mount.count("bytes_downloaded"), listed.server.requests(Request::is_for_nar)))
}

/// Compresses on request and never twice alike, as Harmonia may.
fn encode(number: usize, request: &Request, response: &mut Response) {
    if request.header("accept-encoding").is_some_and(|it| it.contains("zstd")) {
        response.body = zstd::encode_all(&response.body[..], 1 + 2 * number as i32).unwrap();
        response.headers.push("Content-Encoding: zstd".into());
        response.omits_length = true;
    }
}

#[test]
fn a_server_may_close_each_connection_when_it_is_used_again() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    listed.server.intercept(|_, response| response.hides_its_close = true);
    lab.run(&format!("narfs prefetch {listed} {}", listed.paths[0])).ok();
    assert!(lab.is_cached(&listed.paths[0]));
}

#[test]
fn a_raw_nar_is_asked_for_compressed() {
    let (bytes, requests) = need!(fetch(encode));
    assert!(bytes < 2 * MIB && requests.len() == 1, "{bytes}");
}

#[test]
fn a_compressed_answer_that_is_cut_resumes_at_the_decoded_byte() {
    let (_, requests) = need!(fetch(|number, request, response| {
        encode(number, request, response);
        response.cut_at = (number == 0).then_some(response.body.len() / 2);
    }));
    assert!(requests.len() == 2 && requests[1].range().unwrap().start > MIB, "{requests:?}");
}

#[test]
fn a_resume_may_be_answered_with_200_and_a_cut_may_look_like_the_end() {
    for (says_200, omits_length) in [(true, false), (false, true), (true, true)] {
        let (bytes, requests) = need!(fetch(move |number, _, response| {
            (response.says_200_for_range, response.omits_length) = (says_200, omits_length);
            response.cut_at = (number < 2).then_some(MIB);
        }));
        assert_eq!((requests.len(), requests[2].range().unwrap().start), (3, 2 * MIB));
        assert!(bytes < 5 * MIB);
    }
}

#[test]
fn a_whole_file_that_claims_to_be_a_range_is_taken_whole() {
    let (_, requests) = need!(fetch(|number, _, response| {
        let len = response.body.len();
        response.headers.push(format!("Content-Range: bytes {MIB}-{}/{len}", len - 1));
        (response.ignores_range, response.cut_at) = (true, (number == 0).then_some(MIB));
    }));
    assert_eq!(requests.len(), 2);
}

#[test]
fn a_resume_may_name_an_encoding_that_is_none() {
    for name in ["none", "identity"] {
        let (bytes, requests) = need!(fetch(move |number, _, response| {
            response.headers.push(format!("Content-Encoding: {name}"));
            response.cut_at = (number == 0).then_some(MIB);
        }));
        assert_eq!((requests.len(), requests[1].range().unwrap().start), (2, MIB));
        assert!(bytes < 5 * MIB);
    }
}
