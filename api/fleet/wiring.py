"""Builds this contract's use cases from the app's state."""

from adapters.data_folder import DataFolder
from adapters.store.store import Store
from api.app_state import Service
from services.fleet import FleetService
from services.fleet_reports import FleetReports
from services.forge_events import ForgeEventNeeds


def fleet_service(service: Service) -> FleetService:
    return FleetService(service.resources.store, service.closing)


def fleet_reports(service: Service) -> FleetReports:
    return FleetReports(service.resources.store, service.resources.engine, waiter=service)


def forge_event_needs(service: Service) -> ForgeEventNeeds:
    return service.resources


def store(service: Service) -> Store:
    """Returns the store, for reading. Every change goes through a use case."""
    return service.resources.store


def data_folder(service: Service) -> DataFolder:
    return service.resources.data
