//! `narfs mount --csi` gives the store to pods. `scripts/test-kubernetes` has the real kubelet.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use narfs_csi::messages::*;
use prost::Message;

use crate::support::*;

const INVALID_ARGUMENT: u8 = 3;
const ALREADY_EXISTS: u8 = 6;
const FAILED_PRECONDITION: u8 = 9;
const UNIMPLEMENTED: u8 = 12;
const UNAVAILABLE: u8 = 14;

/// Returns the answer to one gRPC call, or its code.
fn call<Answer: Message + Default>(
    lab: &Lab,
    method: &str,
    input: &impl Message,
) -> Result<Answer, u8> {
    let message = input.encode_to_vec();
    let body = Bytes::from([&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat());
    let request = hyper::Request::post(format!("http://localhost/{method}"));
    let request = request.header("content-type", "application/grpc").body(Full::new(body)).unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let socket = TokioIo::new(tokio::net::UnixStream::connect(lab.path("csi")).await.unwrap());
        let (mut client, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), socket).await.unwrap();
        tokio::spawn(connection);
        let (head, body) = client.send_request(request).await.unwrap().into_parts();
        let body = body.collect().await.unwrap();
        match body.trailers().unwrap_or(&head.headers)["grpc-status"]
            .to_str()
            .unwrap()
            .parse()
            .unwrap()
        {
            0 => Ok(Answer::decode(body.to_bytes().split_off(5)).unwrap()),
            code => Err(code),
        }
    })
}

fn publish(lab: &Lab, target: &str) -> Result<(), u8> {
    let (mount, access_mode) = (Some(MountVolume::default()), Some(()));
    let request = NodePublishVolumeRequest {
        volume_id: "csi-1".into(),
        target_path: lab.path(target),
        volume_capability: Some(VolumeCapability { block: None, mount, access_mode }),
        volume_context: Default::default(),
    };
    call(lab, "csi.v1.Node/NodePublishVolume", &request)
}

fn unpublish(lab: &Lab, target: &str) -> Result<(), u8> {
    let request =
        NodeUnpublishVolumeRequest { volume_id: "csi-1".into(), target_path: lab.path(target) };
    call(lab, "csi.v1.Node/NodeUnpublishVolume", &request)
}

fn mounts_on(lab: &Lab, target: &str) -> usize {
    mount_table().iter().filter(|(point, _)| *point == *lab.path(target)).count()
}

fn driver(lab: &Lab, flags: &str) -> Mount {
    let (dir, socket) = (lab.path("new/store"), lab.path("csi"));
    let mut command = lab.command(&format!("narfs mount {dir} --csi {socket} {flags}"));
    Mount::start(lab, &dir, command.env("NARFS_NODE_NAME", "node-7"))
}

#[test]
fn it_says_who_it_is_and_answers_root_alone() {
    let lab = need!(Lab::as_root());
    let _mount = driver(&lab, "--store memory://");
    let plugin: PluginInfo = call(&lab, "pluginregistration.Registration/GetInfo", &()).unwrap();
    assert_eq!(
        [&plugin.kind, &plugin.name, &plugin.supported_versions[0]],
        ["CSIPlugin", "narfs", "1.0.0"]
    );
    let info: GetPluginInfoResponse = call(&lab, "csi.v1.Identity/GetPluginInfo", &()).unwrap();
    assert_eq!([&info.name, &info.vendor_version], ["narfs", env!("CARGO_PKG_VERSION")]);
    assert_eq!(call(&lab, "csi.v1.Identity/Probe", &()), Ok(ProbeResponse { ready: Some(true) }));
    assert_eq!(call(&lab, "csi.v1.Identity/GetPluginCapabilities", &()), Ok(()));
    assert_eq!(
        call(&lab, "csi.v1.Node/NodeGetInfo", &()),
        Ok(NodeGetInfoResponse { node_id: "node-7".into() })
    );
    for method in ["csi.v1.Node/NodeStageVolume", "csi.v1.Controller/CreateVolume"] {
        assert_eq!(call::<()>(&lab, method, &()), Err(UNIMPLEMENTED));
    }
    assert_eq!(call::<()>(&lab, "csi.v1.Node/NodePublishVolume", &()), Err(INVALID_ARGUMENT));

    let connect = |prefix: &str| {
        lab.run(&format!(
            "{prefix} curl -sS --http2-prior-knowledge --unix-socket csi http://localhost/"
        ))
    };
    connect("").ok();
    assert!(!connect(AS_NOBODY).status.success());
    lab.run("chmod 666 csi").ok();
    assert!(!connect(AS_NOBODY).status.success());
    User::of(&lab)
        .sh("narfs mount other --csi other.sock --store memory://")
        .fails(1, &["needs root"]);
}

#[test]
fn publishing_and_unpublishing_can_be_repeated_across_restarts() {
    let lab = need!(Lab::as_root());
    let upstream = need!(Listed::tools(&lab, 2));
    let mut mount = driver(&lab, &upstream.to_string());
    let run_tool = |number: usize| {
        let tool = format!("pod/{}/bin/tool{number}", upstream.paths[number].base_name());
        assert_eq!(lab.run(&format!("{AS_NOBODY} {tool}")).ok(), format!("tool{number}\n"));
    };
    for _ in 0..2 {
        assert_eq!((publish(&lab, "pod"), mounts_on(&lab, "pod")), (Ok(()), 1));
        mount.replace_worker(Signal::KILL);
    }
    run_tool(0);
    assert_eq!(errno(std::fs::write(lab.path("pod/new"), "")), Err(Errno::ROFS));
    assert_eq!(publish(&lab, "other"), Ok(()));

    mount.crash();
    let _mount = driver(&lab, &upstream.to_string());
    assert_eq!((publish(&lab, "pod"), mounts_on(&lab, "pod")), (Ok(()), 1));
    run_tool(1);
    for target in ["pod", "pod", "other", "never/published"] {
        assert_eq!((unpublish(&lab, target), mounts_on(&lab, target)), (Ok(()), 0));
        assert!(!lab.exists(target));
    }
}

#[test]
fn no_pod_gets_an_empty_folder_and_no_other_mount_is_touched() {
    let lab = need!(Lab::as_root());
    let mount = driver(&lab, "--store memory://");
    lab.sh("mkdir foreign real; mount -t tmpfs none foreign; ln -s real link; touch file").ok();
    assert_eq!(publish(&lab, "foreign"), Err(ALREADY_EXISTS));
    assert_eq!(unpublish(&lab, "foreign"), Err(FAILED_PRECONDITION));
    assert_eq!(publish(&lab, "no/parent"), Err(FAILED_PRECONDITION));
    assert!(publish(&lab, "link").is_err() && publish(&lab, "file").is_err());
    assert_eq!(unpublish(&lab, "new/store"), Err(INVALID_ARGUMENT));
    assert_eq!([mounts_on(&lab, "foreign"), mounts_on(&lab, "real")], [1, 0]);

    // This volume keeps narfs running once its own mount has gone.
    assert_eq!(publish(&lab, "pod"), Ok(()));
    detach(mount.dir.as_ref());
    assert_eq!(publish(&lab, "late"), Err(UNAVAILABLE));
    assert_eq!(call::<ProbeResponse>(&lab, "csi.v1.Identity/Probe", &()), Err(FAILED_PRECONDITION));
    assert!(!lab.exists("late"));
}

#[test]
fn a_pod_cannot_learn_which_paths_its_neighbours_use() {
    let lab = need!(Lab::as_root());
    let upstream = need!(Listed::tools(&lab, 3));
    let mount = driver(&lab, &upstream.to_string());
    mount.assert_holds(&upstream.paths[0], &package_of("tool0"));
    upstream.refuse_nars();
    assert_eq!(mount.bytes(format!("{}/share/data", upstream.paths[1])), Err(Errno::IO));
    let _stalled = upstream.stall_nars();
    let (sent, _waiting) =
        (upstream.nars_sent(), mount.cat(format!("{}/share/data", upstream.paths[2])));
    wait_until("a download is under way", || upstream.nars_sent() > sent);

    assert_eq!((mount.listing().len(), mount.count("paths_fetched")), (0, 1));
    for told in [mount.status().to_string(), mount.ask(r#""costs""#), mount.ask(r#""status""#)] {
        assert_mentions(&told, &["paths_fetched"]);
        assert!(!told.contains("item-") && !told.contains(".nar"), "{told}");
    }
}
