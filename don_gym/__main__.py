"""``python -m don_gym`` is the ``don-gym`` command."""

from don_gym.cli.main import main

if __name__ == "__main__":
    main()
