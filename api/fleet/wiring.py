"""Builds this contract's use cases from the app's state."""

from api.app_state import Service
from services.fleet import FleetService
from services.fleet_reports import FleetReports


def fleet_service(service: Service) -> FleetService:
    return FleetService(service.resources.store, service.config, service.closing)


def fleet_reports(service: Service) -> FleetReports:
    return FleetReports(service.resources.store, service.resources.engine, waiter=service)
