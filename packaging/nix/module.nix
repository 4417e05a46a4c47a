# This is the NixOS form of packaging/narfs.service.
flake:
{ config, lib, pkgs, utils, ... }:
let
  cfg = config.services.narfs;
  toml = pkgs.formats.toml { };
  configFile = toml.generate "narfs.toml" cfg.settings;
in
{
  options.services.narfs = {
    enable = lib.mkEnableOption "a Nix store that fetches each path when it is first touched";
    package = lib.mkOption {
      type = lib.types.package;
      default = flake.packages.${pkgs.stdenv.hostPlatform.system}.default;
      defaultText = "the package of narfs's flake";
      description = "The narfs to run.";
    };
    mountPoint = lib.mkOption {
      type = lib.types.str;
      default = "/run/narfs/store";
      description = "The folder that shows the store to all users.";
    };
    flags = lib.mkOption {
      type = lib.types.listOf lib.types.str;
      default = [ "--cdi" ];
      description = "More flags for `narfs mount`.";
    };
    settings = lib.mkOption {
      inherit (toml) type;
      default = { };
      example.cache.size = "20GiB";
      description = "The contents of /etc/narfs/config.toml, which every user can read.";
    };
  };

  config = lib.mkIf cfg.enable {
    assertions = [
      {
        assertion = builtins.match "/+nix(/+store)?/*" cfg.mountPoint == null;
        message = "services.narfs.mountPoint would hide the store that NixOS runs from.";
      }
    ];
    environment.systemPackages = [ cfg.package ];
    environment.etc."narfs/config.toml".source = configFile;

    systemd.services.narfs = {
      description = "Lazy Nix store";
      after = [ "network.target" ];
      wantedBy = [ "multi-user.target" ];
      # A reload takes new settings without unmounting.
      reloadTriggers = [ configFile ];
      path = [ pkgs.openssh ];
      environment.XDG_CACHE_HOME = "/var/cache";
      serviceConfig = {
        Type = "notify";
        CacheDirectory = "narfs";
        # mkdir may fail on a dead mount, which narfs then clears.
        ExecStartPre = "-${pkgs.coreutils}/bin/mkdir -p ${utils.escapeSystemdExecArgs [ cfg.mountPoint ]}";
        ExecStart = utils.escapeSystemdExecArgs (
          [ "${cfg.package}/bin/narfs" "mount" cfg.mountPoint "--allow-other" ] ++ cfg.flags
        );
        ExecReload = "${pkgs.coreutils}/bin/kill -HUP $MAINPID";
        KillMode = "mixed";
        OOMPolicy = "continue";
        Restart = "on-failure";
      };
    };
  };
}
