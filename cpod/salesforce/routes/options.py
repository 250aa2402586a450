"""The documented parameters that say how to answer a request, and so are never compared with a field's value.

Each maps to the form of its value. Those that take free text or a filter, such as `q`, `searchTerm` and
`where`, are left out on purpose. Flags and ids need no entry: `Route.accepts` takes them under any name.
"""

from cpod.salesforce.routes.model import CERTAIN_IDS, NAMES, TIME

_COUNTS = """
activityCount batchSize cartItemLimit contentVersion cropHeight cropSize cropWidth cropX cropY depth
elementsPerBundle endPageNumber height limit maxCount maxItems maxLevels maxLimit maxResults
maxSuggestedProducts numFeedItems offset page pageLimit pageNumber pageSize radius rank recentCommentCount
recordLimit referenceDepth size startPageNumber variantVersion version versionNumber width
"""
# What Salesforce gave the client in an earlier reply, to say where to go on.
_CURSORS = "cursor nextRecord page pageToken queryLocator relayToken"
_TIMES = """
after before changedAfterTimestamp contentModifiedDate createdAfter createdBefore datetime earliestDate
endDate endTime endTimestamp expirationDate lastQueriedAfter lastQueriedBefore latestDate publishEndDate
publishStartDate reminderDateTime since startDate startedAfter startedBefore startTime startTimestamp
updatedSince
"""
# Ids, under names that do not say so.
_IDS = """
createdBy filter1 filter2 filter3 filterByResources filterId1 filterId2 filterId3 followed idsToMerge
inReplyTo recipients runningUser topics user viewed
"""
# The names of objects, fields and other metadata.
_API_NAMES = """
apiNames articleTypes assetIdOrApiName childRelationships configurationName contentKeys contentTypeFQN
dataSpace dataspaceName developerName displayFields dynamicFields externalCredential facets fields
fullyQualifiedNames integrationName managedContentType namespace namespacePrefix
navigationLinkSetDeveloperName navItemNames objectApiName optionalFields orderedByInfo participantFields
personalizationPoint policyName principalName processNames productFields profileDataGraphName providerName
recommender relatedEntity relatedListId searchFields sObject sobject sObjectName sObjects sobjects sortBy
sourceObject targetApiName templateApiName
"""
# One or more of a list of choices that Salesforce sets.
_CHOICES = """
accessType action actions actionType actionTypes activityType addressType archiveStatus attachmentType channel
commentSort connectorType contextAction currencyCode currencyIsoCode datasetTypes density designConfigTarget
downloadType editorConfigTarget emailFrequency errorCategory errorCode exclude excludeParameters
feedElementType feedEntityStatus filter filterGroup filterType format formFactor grouping include itemType
jobTypes language languages launchSource layoutType layoutTypes licenseType locale managedTopicType
mediaGroups menuItemTypesToSkip messageType mode modes notificationFrequency order payloadFormat period policy
principalType processType publishStatus queryDirection quickTextContext radiusUnit relationshipTypes
rendererConfigTarget renditionConfigTarget requestStatuses requestTypes retrievalMode role scope searchType
sections shareType sharingOption sharingPrivacy sharingType socialNetwork sort sortedBy sortItemsBy sortOrder
source status targetType targetTypes type typeOfDataflow types validationStatus visibility vote
"""

COUNTS = dict.fromkeys(_COUNTS.split(), r"\d{0,5}")
OPTIONS = {
    **COUNTS,
    **dict.fromkeys(_CURSORS.split(), r"[\w=+/:,.-]{0,1000}"),
    **dict.fromkeys(_TIMES.split(), rf"{TIME}|\d{{4}}-\d\d-\d\d|\d{{13}}"),
    **dict.fromkeys(_IDS.split(), CERTAIN_IDS),
    **dict.fromkeys(_API_NAMES.split(), rf"-?{NAMES}(?:,-{NAMES})*"),
    **dict.fromkeys(_CHOICES.split(), r"(?:[a-z/!-][\w/,|!-]*)?"),
}
