# This evaluates the flake with stand-ins for nixpkgs. It finds the mistakes of our own code, but
# not a wrong use of nixpkgs. scripts/checks/test-flake runs it.
let
  lib = {
    mkOption = option: option;
    mkEnableOption = _: { default = false; };
    mkIf = condition: value: if condition then value else { };
    optionalString = condition: text: if condition then text else "";
    licenses = { mit = "MIT"; asl20 = "Apache-2.0"; };
    platforms.linux = [ ];
    types = { package = null; str = null; listOf = _: null; };
  };
  pkgs = {
    inherit lib;
    callPackage = file: _:
      let function = import file;
      in function (builtins.intersectAttrs (builtins.functionArgs function) pkgs);
    rustPlatform.buildRustPackage = recipe: recipe // { outPath = "/package"; };
    stdenv = { hostPlatform.system = "x86_64-linux"; buildPlatform.canExecute = _: true; };
    formats.toml = _: { type = null; generate = _: builtins.toJSON; };
    installShellFiles = null;
    coreutils = "";
    openssh = "";
  };
  flake = (import ../../flake.nix).outputs {
    self = flake;
    nixpkgs.legacyPackages = { x86_64-linux = pkgs; aarch64-linux = pkgs; };
  };
  configure = given:
    let
      module = flake.nixosModules.default {
        inherit lib pkgs;
        utils.escapeSystemdExecArgs = builtins.concatStringsSep " ";
        config.services.narfs = builtins.mapAttrs (_: it: it.default) module.options.services.narfs // given;
      };
    in
    builtins.deepSeq module module.config;
  isAccepted = config: builtins.all (it: it.assertion) config.assertions;

  package = flake.packages.x86_64-linux.default;
  enabled = configure { enable = true; settings.timeout = "10s"; };
  service = enabled.systemd.services.narfs.serviceConfig;
  unit = builtins.split "\n" (builtins.readFile ../narfs.service);
  agreesWithUnit = key: builtins.elem "${key}=${service.${key}}" unit;
in
assert builtins.pathExists package.cargoLock.lockFile;
assert configure { } == { };
assert isAccepted enabled;
assert !isAccepted (configure { enable = true; mountPoint = "/nix/store/"; });
assert enabled.environment.etc."narfs/config.toml".source == ''{"timeout":"10s"}'';
assert service.ExecStart == "/package/bin/narfs mount /run/narfs/store --allow-other --cdi";
assert builtins.all agreesWithUnit [ "Type" "CacheDirectory" "KillMode" "OOMPolicy" "Restart" ];
builtins.deepSeq flake.packages "${package.pname} ${package.version}"
