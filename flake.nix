{
  description = "Use a Nix store without downloading it first";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-unstable";

  outputs =
    { self, nixpkgs }:
    {
      packages = builtins.mapAttrs (system: _: rec {
        narfs = nixpkgs.legacyPackages.${system}.callPackage ./packaging/nix/package.nix { };
        default = narfs;
      }) { x86_64-linux = null; aarch64-linux = null; };

      nixosModules.default = import ./packaging/nix/module.nix self;
    };
}
