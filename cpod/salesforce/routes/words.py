"""The fixed words in the paths of Salesforce's REST, Connect, UI and analytics APIs.

A path segment that is spelt as one of these is taken to be no value. So it can go upstream, and a refusal can
repeat it.
"""

_WORDS = """
.well-known accept account accounts action action-history action-link-group-definitions action-link-groups
action-links actions activation active activities add-cart-to-wishlist add-order-to-cart add-wishlist-to-cart
addresses adjust-item-preview adjust-item-submit adjustment-aggregates adjustments ai allowed-item-types
analytics ancestors annotations announcements answer apex apexrest app-settings application-context
applications appMenu approval approvalLayouts approvals apps AppSwitcher arrange-items article
article-recommendations articles asset asset-management assetfiles assets associate associated-actions async
async-actions attribute-settings audiences audit-actions auth-url authentication authorizations authorize
auto-install-requests availability availability-records available-territory-slots banner banner-photo batch
batch-update batches big-thumbnail bookmarks boost-bury-rules bot-versions briefcase bulk-items bundle
business-objectives business-unit-context buyers by-user c calculate calculate-taxes call-collaboration cancel
cancel-item canvas capabilities captures cart-coupons cart-items carts case case-comment catalog-item category
category-group category-menu-items change channels chat chatter chatter-likes check-availability checkouts
child-category child-relationships children clone close cms collection collections cometd comments commerce
communities compact-summary compactLayouts companies company completions components composite
composite-products composite-promotions composite-variations compound-metrics config configuration
confirm-held-capacity connect connection-types consent contact-imports contacts content content-documents
content-hub content-taxonomy content-versions contents conversation conversation-application conversations
counts coupon-codes coupons coverage create create-credit-memo create-invoice create-multiple
create-multiple-change-invoices create-multiple-invoices credential current custom custom-domain custom-urls
dashboard dashboard-component-snapshot dashboards data data-categories data-category data-category-groups
data-category-rules dataCategories dataCategoryGroups datacloud dataConnectors dataConnectorTypes dataflowJobs
dataflowjobs dataflows dataPreview datasets decrease-use defaultValues delete deleted deletes delivery
delivery-groups dependencies deployRequest describe detail diagnostic-info digests
digital-asset-management-providers direct-message direct-message-moderation direct-messages directory-entries
distribute-quantities domains download draft dsr duplicates echo eclair edit einstein email email-message
emailAlert embeddedservice emojis employee-profiles endorsements engagement-channel-types engagement-signals
enhanced-link enhanced-search ensure-funds-async ensure-refunds-async entries environment-hub errors estimate
estimate-date estimation-setup eu-program evaluate evaluate-products evaluate-shipping evaluate-taxes event
eventSchema exchanges execute executeAnonymous expected-cdn-validation-cname expected-cname experience-model
export-job export-jobs extension extensions external-auth-identity-provider-credentials external-credentials
external-managed-accounts facetable-fields failedResults favorites featured-products features feed-elements
feed-entity-share feed-items feeds field-service fields file file-assets file-content file-shares files filter
filteroperators filteroptionsanalysis find-routes-with-fewest-splits find-routes-with-fewest-splits-using-oci
flat flexipage flow flow-approval-process folder-shares folders follow followers following forecasting
frontdoor.jsp fulfillment fulfillment-order-capacity fulfillment-orders fulfillments generate generations
generator geodata get get-availability get-capacity-values getAppointmentCandidates getAppointmentSlots global
graph graphql group group-appointments group-membership-requests group-memberships group-records group_list
groups hide histories hold-capacity home id image import inbound increase-use index-logs indexes influence
ingest initial initiate-amendment initiate-cancellation initiate-renewal initOTP insights instance instances
intents interaction interactions internal introspect inventory inventory-reservations invitation invite
invoices invoicing is-editable-by-me is-modified isolated item-types items job jobs jsonxform jump-to-user
knowledge knowledge-article knowledgeable-about-topics knowledgeable-users knowledgeArticles
knowledgeManagement landing layout layouts lens lenses lightning-dashboard lightning-model lightning-types
likes limits link link-metadata link-to-order lint list-info list-object-info list-preferences list-records
list-share-recipients list-shares list-ui list-view list-view-chart list-view-record listviews livemessage
localizedvalue lookup lookups m main make-primary managed-content managed-social-accounts managed-topics
management manager-ancestors mappings maps mark-read me media media-references members membership-activity
mentions merchant-accounts messages metadata metrics microbatching missions models moderation moderation-flags
motifs mru-list mru-list-info mru-list-records mru-list-ui multiaction multiple-ensure-funds-async mute
my-domain-validation my-forecasts-list my-settings myprofile named named-credential-setup named-credentials
namedLayouts nav-items navigation-menu navigation-menu-items network-connection network-data-category news
nodes notification notifications o-auth oas3 oauth-url-generator oauth2 object-info objects oci
openid-configuration OpportunityLineItemSchedules orchestration order-management order-payment-summaries
order-summaries orders organization origin original-members outbound pages parameterizedSearch pardot
parent-path password payment-intents payment-link-configs payment-methods payments pdf pending-configuration
pending-review people perform-quick-action permissions personalization photo pick-tickets picklist-values
pinned-feed-elements pkce poll portability postAuths predict predictiondefinitions predupe preserve
preview-cancel preview-cart-to-exchange-order preview-return preview-url previews pricing priming-records
process processing product product-categories product-category-path product-search product-settings products
products-return-rate progress promotions prompt-templates property-types providers publish publish-draft
publishers purge-job purge-jobs push query queryAll question-and-answers quickAction quickActions
quicktextbody quip rank-byaverage-distance reactions read-by recent recent-reports recipes
recommendation-audiences recommendation-definitions recommendation-strategies recommendations record
record-defaults record-edit record-snapshot record-ui recordCount records recordset-filter-criteria refunds
register register-guest-buyer registrations related-list related-list-count related-list-info
related-list-preferences related-list-record related-list-records related-posts related-records related-topics
relatedtopics relationships release-held-capacity releasenotes releases relevantItems reminders rendition
replay replicatedDatasets reply-recommendations report report-types reports reportTypes repositories
repository reputation request requests reservation reservations resubmission result result-groups resultPages
resultpages results results-rules return-items return-orders returns reversals revoke richTextImageFields
root-email-address-update routing rtp rules runTestsAsynchronous runTestsSynchronous runtime s sales
Salesforce1 saved-payment-methods savedviews saveToken schedule scheduled-recommendations schedules scheduling
scopeOrder search search-results searchable-content-types searchable-fields secur security selected
service-appointments service-territories services servlet session-context set-visibility settings setup
share-recipients share-targets shared-with-me shares shift-patterns shifts shipments shipping-profiles
shouldforget show-hide-report_type signup-member-validation singleaccess sites smartdatadiscovery snapshots
Soap sobjects social-engagement social-persona social-post social-posts sort-rules sourceObjects spaces spec
specifications sso-user-mappings standard start status stories streams submit submit-cancel
submit-cart-to-exchange-order submit-return subscriptions success successfulResults suggestedArticles
suggestions suggestSearchQueries suggestTitleMatches support survey-invitation-emails survey-response surveys
svg system T tabs targets taxes taxonomy-terms template templates terms terms-of-service tests theme themes
thread-context thresholds thumbnail timeline tiny-thumbnail to token tooling top-unanswered
top-viewed-articles topic-endorsements topic-opt-outs topics topologies track tracked-changes transfers
transformation tree trendedreports trending trending-articles type types u ui-api unprocessedrecords unpublish
unread-count up-down-vote update updated upload upsert usage user user-access user-nav-items user-profile
user-profiles user_list userinfo users validate validations variants verified verify versions view view-stat
voice waitlist-checkin waitlists watchlist wave webstore webstores widgets wishlist-items wishlists workspace
xmds zones
"""
WORDS = frozenset(_WORDS.split())
