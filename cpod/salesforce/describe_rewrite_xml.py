"""Another name for `describe_rewrite.adjust_xml_reply`."""

from cpod.salesforce.describe_rewrite import adjust_xml_reply

__all__ = ["adjust_xml_reply"]
