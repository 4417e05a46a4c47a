{
  lib,
  stdenv,
  rustPlatform,
  installShellFiles,
}:
let
  manifest = builtins.fromTOML (builtins.readFile ../../Cargo.toml);
in
rustPlatform.buildRustPackage {
  pname = manifest.package.name;
  inherit (manifest.workspace.package) version;
  src = ../..;
  cargoLock.lockFile = ../../Cargo.lock;
  nativeBuildInputs = [ installShellFiles ];

  # The tests need /dev/fuse, which Nix's sandbox lacks.
  doCheck = false;

  # fusermount3 is left to PATH, since only the system's own copy is setuid.
  postInstall = ''
    ln -s narfs $out/bin/mount.narfs
    ln -s narfs $out/bin/mount.fuse.narfs
  ''
  + lib.optionalString (stdenv.buildPlatform.canExecute stdenv.hostPlatform) ''
    mkdir generated
    $out/bin/narfs generate generated
    installManPage generated/man/*
    installShellCompletion generated/completions/narfs.{bash,fish} --zsh generated/completions/_narfs
  '';

  meta = {
    inherit (manifest.package) description;
    license = [ lib.licenses.mit lib.licenses.asl20 ];
    platforms = lib.platforms.linux;
    mainProgram = "narfs";
  };
}
