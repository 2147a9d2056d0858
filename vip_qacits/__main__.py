"""``python -m vip_qacits`` is the ``vip-qacits`` command."""

from vip_qacits.cli import main

raise SystemExit(main())
