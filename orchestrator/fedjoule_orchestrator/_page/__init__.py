"""The live page, and the report that shows the same views in one file."""

from fedjoule_orchestrator._page.alternatives import alternatives, stored_scenario
from fedjoule_orchestrator._page.exports import TABLES, priced_summary, report_data, table_rows
from fedjoule_orchestrator._page.report import ReportedRun, write_html
from fedjoule_orchestrator._page.routes import Response, respond
